"""Time and memory beside PySCF, in def2-SVP with density fitting and the default grid.

    python experiments/gaussian_benchmark.py [speed] [process] [scaling]

Run it on a quiet machine. Each job is a fresh process, and the two codes take turns.
"""

import json
import statistics
import sys
import tempfile
import time

from side_by_side import BEST_THREADS, TOLERANCE, geometry, mean_field, run_process, save

SPEED_CASES = [("benzene", "pbe"), ("aspirin", "pbe"), ("benzene", "b3lyp"), ("C3H7", "pbe")]
CLUSTERS = (2, 5, 10, 20)


def pyscf_job(atoms, spin, xc):
    import pyscf.dft  # noqa: F401  (imports are not timed)

    start = time.perf_counter()
    mf = mean_field(atoms, xc, spin).run()
    seconds = time.perf_counter() - start
    assert mf.converged
    return {"energy": mf.e_tot, "fock_builds": mf.cycles + 1, "seconds": seconds}


def gfjax_job(atoms, spin, xc):
    """Build and solve. A solve that stops at once comes in between, and compiles the program."""
    import ase
    import jax

    import gfjax

    system = ase.Atoms(*zip(*atoms, strict=True))
    gfjax.gaussian_problem("H2", basis="sto-3g")  # imports are not timed
    start = time.perf_counter()
    problem = gfjax.gaussian_problem(system, xc=xc, spin=spin)
    building = time.perf_counter() - start

    stages = []
    jax.monitoring.register_event_time_span_listener(lambda _, *span, **__: stages.append(span))
    gfjax.solve(problem, tol=1e9)
    compiling = max(end for _, end in stages) - min(begin for begin, _ in stages)

    start = time.perf_counter()
    solution = gfjax.solve(problem, tol=TOLERANCE)
    solving = time.perf_counter() - start
    assert solution.converged
    return {
        "energy": float(solution.energy),
        "gradients": int(solution.gradient_evaluations),
        "build_seconds": building,
        "compile_seconds": compiling,
        "seconds": building + solving,
    }


def job(code, name, xc):
    environment = BEST_THREADS | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return run_process([__file__, "--job", json.dumps([code, *geometry(name), xc])], environment)


def medians(runs):
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def compare(name, xc, repeats):
    turns = [(job("gfjax", name, xc), job("pyscf", name, xc)) for _ in range(repeats)]
    ours, theirs = (medians(runs) for runs in zip(*turns, strict=True))
    row = {"gfjax": ours, "pyscf": theirs, "ratio": ours["seconds"] / theirs["seconds"]}
    row |= {"energy_difference": ours["energy"] - theirs["energy"], "repeats": repeats}
    print(name, xc, json.dumps(row), flush=True)
    return row


def speed():
    return {
        f"{name} {xc}": compare(name, xc, 3 if name == "aspirin" else 5) for name, xc in SPEED_CASES
    }


def process():
    """`gfjax run benzene` as a whole process, with the compilation cache empty, then full."""
    command, turns = ["-m", "gfjax", "run", "benzene", "--json"], []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            environment = BEST_THREADS | {"JAX_COMPILATION_CACHE_DIR": cache}
            runs = {state: run_process(command, environment) for state in ("empty", "full")}
        runs["pyscf"] = job("pyscf", "benzene", "pbe")
        turns.append({state: run["process_seconds"] for state, run in runs.items()})
    print(turns, flush=True)
    return medians(turns)


def scaling():
    import numpy as np

    rows = {count: compare(f"water{count}", "pbe", 1) for count in CLUSTERS}

    def exponent(code, key):
        return np.polyfit(np.log(CLUSTERS), np.log([rows[n][code][key] for n in CLUSTERS]), 1)[0]

    exponents = {
        f"{c} {k}": exponent(c, k) for c in ("gfjax", "pyscf") for k in ("seconds", "peak_gb")
    }
    print(exponents)
    return {"clusters": rows, "exponents": exponents}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        code, *arguments = json.loads(sys.argv[2])
        print(json.dumps({"gfjax": gfjax_job, "pyscf": pyscf_job}[code](*arguments)))
    else:
        parts = {part.__name__: part for part in (speed, process, scaling)}
        for part in sys.argv[1:] or parts:
            save("gaussian", **{part: parts[part]()})
