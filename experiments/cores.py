"""One core against two, a user's `jax.jit` against the eager call, and a Hessian product's cost.

    python experiments/cores.py [scaling] [jit] [hessian] [--repeats N] [--only WORD]

Compilation is left out. Each job is a fresh process that Linux holds to its cores, with no thread
setting. Run it on a quiet machine. Results are merged into results/cores.json.
"""

import argparse
import json
import os
import statistics
import time

from side_by_side import load, run_process, save

# The constructor, its arguments, and the tolerance
PROBLEMS = {
    "pyridine, PBE": ("gaussian_problem", ["C5H5N", "def2-svp", "pbe"], 1e-6),
    "benzene, PBE": ("gaussian_problem", ["benzene", "def2-svp", "pbe"], 1e-6),
    "pyridine, B3LYP": ("gaussian_problem", ["C5H5N", "def2-svp", "b3lyp"], 1e-6),
    "benzene, plane waves": ("plane_wave_problem", ["benzene", 20.0, "lda,vwn"], 3e-5),
    "benzene, grid": ("real_space_problem", ["benzene", 0.3, 7.0], 3e-5),
}
RADICALS = ("NH2", "C3H7")
MANY = 16


def medians(calls, turns):
    """The seconds of each call. They take turns, after one turn that compiles."""
    import jax

    def seconds(call):
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    rows = [[seconds(call) for call in calls.values()] for _ in range(turns + 1)]
    return dict(zip(calls, map(statistics.median, zip(*rows[1:], strict=True)), strict=True))


def scaling_job(name, cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import gfjax

    constructor, arguments, tol = PROBLEMS[name]
    build = getattr(gfjax, constructor)
    problem = build(*arguments)
    calls = {"build": lambda: build(*arguments), "solve": lambda: gfjax.solve(problem, tol=tol)}
    return medians(calls, 3)


def jit_job(name):
    import gfjax

    problem = gfjax.gaussian_problem(*PROBLEMS[name][1])
    import jax

    sharded, solve = gfjax.shard(problem), jax.jit(gfjax.solve)
    times = medians({"eager": lambda: gfjax.solve(problem), "jit": lambda: solve(sharded)}, 9)
    return times | {"ratio": times["jit"] / times["eager"]}


def hessian_job(name):
    import gfjax

    problem = gfjax.gaussian_problem(name, "def2-svp", "pbe")
    import jax

    gradient = jax.jit(lambda p, u: p.gradient(u))
    product = jax.jit(lambda p, u, d: p.hessian_product(u, d))
    further = jax.jit(lambda p, u, d: p.linearize(u)[1](d))
    u = problem.initial_orbitals
    d = gradient(problem, u)
    calls = {
        "gradient": lambda: gradient(problem, u),
        "product": lambda: product(problem, u, d),
        "linearisation_and_product": lambda: further(problem, u, d),
    }
    times = medians(calls, 15)
    return times | {
        "ratio": times["product"] / times["gradient"],
        "ratio_at_a_known_point": times["linearisation_and_product"] / times["gradient"] - 1,
    }


def job(*arguments):
    settings = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "JAX_NUM_CPU_DEVICES")
    environment = {name: x for name, x in os.environ.items() if name not in settings}
    return run_process([__file__, "--job", json.dumps(arguments)], environment, inherit=False)


def amdahl(one, two):
    """The serial fraction that explains two times, and the speed-up that it predicts."""
    serial = min(max(2 * two / one - 1, 0), 1)
    predicted = 1 / (serial + (1 - serial) / MANY)
    times = {"one_core": one, "two_cores": two, "speed_up": one / two}
    return times | {"serial_fraction": serial, f"predicted_for_{MANY}": predicted}


def scaling(name, repeats):
    turns = [[job("scaling", name, cores) for cores in (1, 2)] for _ in range(repeats)]

    def row(*parts):
        by_cores = zip(*turns, strict=True)
        return amdahl(*(statistics.median(sum(map(x.get, parts)) for x in c) for c in by_cores))

    return {"solve": row("solve"), "build": row("build"), "both": row("build", "solve")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["scaling", "jit", "hessian"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--only", default="", help="scale only the problems with this in their name"
    )
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        kind, *arguments = json.loads(options.job)
        jobs = {"scaling": scaling_job, "jit": jit_job, "hessian": hessian_job}
        return print(json.dumps(jobs[kind](*arguments)))
    parts = {
        "scaling": lambda: {
            name: scaling(name, options.repeats) for name in PROBLEMS if options.only in name
        },
        "jit": lambda: {name: job("jit", name) for name in list(PROBLEMS)[:3]},
        "hessian": lambda: {name: job("hessian", name) for name in RADICALS},
    }
    for part in options.parts:
        save("cores", **{part: load("cores").get(part, {}) | (rows := parts[part]())})
        print(part, json.dumps(rows, indent=1), flush=True)


if __name__ == "__main__":
    main()
