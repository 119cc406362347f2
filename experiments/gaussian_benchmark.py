"""Time and memory beside PySCF, from geometry to energy, with density fitting and the default grid.

    python experiments/gaussian_benchmark.py                      # the group "speed"
    python experiments/gaussian_benchmark.py benzene:pbe pyridine:b3lyp --repeats 3
    python experiments/gaussian_benchmark.py methods large process scaling
    python experiments/gaussian_benchmark.py water2:lda:6-31g --no-save

A case is MOLECULE:FUNCTIONAL[:BASIS], in def2-SVP by default. Results are merged into
results/gaussian.json, case by case. Run it on a quiet machine. Each job is a fresh process, and the
two codes take turns. A case with repeats runs twice in each process: the first run includes
compilation, and the second is the compiled figure. batch_benchmark.py, cores.py,
first_calls.py and process_benchmark.py time the rest.
"""

import argparse
import json
import statistics
import tempfile
import time

from side_by_side import (
    BEST_THREADS,
    TOLERANCE,
    geometry,
    load,
    mean_field,
    run_process,
    save,
)

BASIS = "def2-svp"
# Each group's cases, with their usual repeats
GROUPS = {
    "speed": {
        "benzene:pbe": 5,
        "pyridine:pbe": 5,
        "aspirin:pbe": 3,
        "benzene:b3lyp": 5,
        "pyridine:b3lyp": 5,
        "C3H7:pbe": 5,
    },
    "methods": {"benzene:r2scan": 3, "benzene:wb97x": 3, "benzene:wb97m-v": 1},
    "large": {"aspirin:b3lyp:def2-tzvp": 1, "C60:b3lyp": 1},
}
FORMULAS = {"pyridine": "C5H5N"}  # as the G2 set names them
CODES = ("gfjax", "pyscf")
CLUSTERS = (2, 5, 10, 20)


def pyscf_job(atoms, spin, xc, basis, twice):
    import pyscf.dft  # noqa: F401  (imports are not timed)

    times = []
    for _ in range(1 + twice):
        start = time.perf_counter()
        mf = mean_field(atoms, xc, spin, basis=basis).run()
        times.append(time.perf_counter() - start)
        assert mf.converged
        found, mf = {"energy": mf.e_tot, "fock_builds": mf.cycles + 1}, None
    return found | {"first_seconds": times[0], "seconds": times[-1]}


def gfjax_job(atoms, spin, xc, basis, twice):
    """A case that is too long to run twice has its compilation subtracted."""
    import ase
    import jax

    import gfjax

    system, stages, times = ase.Atoms(*zip(*atoms, strict=True)), [], []
    gfjax.gaussian_problem("H2", basis="sto-3g")  # imports are not timed
    jax.monitoring.register_event_time_span_listener(lambda _, *span, **__: stages.append(span))
    for _ in range(1 + twice):
        start = time.perf_counter()
        problem = gfjax.gaussian_problem(system, basis, xc, spin=spin)
        building = time.perf_counter() - start
        solution, problem = gfjax.solve(problem, tol=TOLERANCE), None
        times.append(time.perf_counter() - start)
        assert solution.converged
    compiling = reached = 0
    for begin, end in sorted(stages):  # which nest
        compiling, reached = compiling + max(end - max(begin, reached), 0), max(end, reached)
    return {
        "energy": float(solution.energy),
        "gradients": int(solution.gradient_evaluations),
        "build_seconds": building,
        "first_seconds": times[0],
        "seconds": times[1] if twice else times[0] - compiling,
    }


def job(code, name, xc, basis=BASIS, twice=False):
    environment = BEST_THREADS | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    arguments = [code, *geometry(FORMULAS.get(name, name)), xc, basis, twice]
    return run_process([__file__, "--job", json.dumps(arguments)], environment)


def medians(runs):
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def compare(case, repeats, codes, earlier=None):
    """With one code alone, the ratios are to the other's `earlier` figures, if there are any."""
    turns = [
        [job(code, *case.split(":"), twice=repeats > 1) for code in codes] for _ in range(repeats)
    ]
    row = dict(earlier or {})
    row |= zip(codes, map(medians, zip(*turns, strict=True)), strict=True)
    if all(code in row for code in CODES):
        ours, theirs = row["gfjax"], row["pyscf"]
        row |= {
            "ratio": ours["seconds"] / theirs["seconds"],
            "ratio_with_compilation": ours["first_seconds"] / theirs["first_seconds"],
            "memory_ratio": ours["peak_gb"] / theirs["peak_gb"],
            "energy_difference": ours["energy"] - theirs["energy"],
        }
    print(case, json.dumps(row), flush=True)
    return row | {"repeats": repeats}


def process(repeats):
    """`gfjax run benzene` as a whole process, with the compilation cache empty, then full."""
    command, turns = ["-m", "gfjax", "run", "benzene", "--json"], []
    for _ in range(repeats or 5):
        with tempfile.TemporaryDirectory() as cache:
            environment = BEST_THREADS | {"JAX_COMPILATION_CACHE_DIR": cache}
            runs = {state: run_process(command, environment) for state in ("empty", "full")}
        runs["pyscf"] = job("pyscf", "benzene", "pbe")
        turns.append({state: run["process_seconds"] for state, run in runs.items()})
    print(turns, flush=True)
    return medians(turns)


def scaling(repeats):
    import numpy as np

    rows = {count: compare(f"water{count}:pbe", repeats or 1, CODES) for count in CLUSTERS}

    def exponent(code, key):
        return np.polyfit(np.log(CLUSTERS), np.log([rows[n][code][key] for n in CLUSTERS]), 1)[0]

    exponents = {f"{c} {k}": exponent(c, k) for c in CODES for k in ("seconds", "peak_gb")}
    print(exponents)
    return {"clusters": rows, "exponents": exponents}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=["speed"], help="cases and groups")
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--only", choices=CODES, help="run one code alone")
    parser.add_argument("--no-save", action="store_true")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        code, *arguments = json.loads(options.job)
        return print(json.dumps({"gfjax": gfjax_job, "pyscf": pyscf_job}[code](*arguments)))
    studies = {"process": process, "scaling": scaling}
    for name in options.names:
        if not (name in GROUPS or name in studies or name.count(":") in (1, 2)):
            parser.error(f"{name} is no case, nor one of {', '.join([*GROUPS, *studies])}")

    def keep(group, entries):
        if not options.no_save:
            save("gaussian", **{group: load("gaussian").get(group, {}) | entries})

    for name in options.names:
        if name in studies:
            keep(name, studies[name](options.repeats))
            continue
        for case in GROUPS.get(name, [name]):
            group = next((group for group, cases in GROUPS.items() if case in cases), "other")
            repeats = options.repeats or GROUPS.get(group, {}).get(case, 1)
            key, codes = case.replace(":", " "), [options.only] if options.only else CODES
            earlier = load("gaussian").get(group, {}).get(key)
            keep(group, {key: compare(case, repeats, codes, earlier)})


if __name__ == "__main__":
    main()
