"""gfjax beside Quantum ESPRESSO and eminus on benzene, and the memory that C60 needs.

    python experiments/plane_wave_benchmark.py [--parts gfjax espresso eminus memory] [--tiny]

Each part replaces its own entry in the results file. Run it on a quiet machine. Every code stops by
its own criterion, set for an energy error near 1e-8 Ha or better, and its distance from a tightly
converged energy is recorded. Each job is a fresh process, with no compilation cache.
"""

import argparse
import importlib.metadata
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

RESULTS = Path(__file__).parent / "results" / "plane_waves.json"
PARTS = ("gfjax", "espresso", "eminus", "memory")
XC = "lda,vwn"
FULL = {"molecule": "C6H6", "cell": 22.5, "ecut": 20.0, "grid": 96, "large": "C60"}
TINY = {"molecule": "H2", "cell": 8.0, "ecut": 5.0, "grid": 18, "large": "CH4"}
GRADIENT_TOLERANCE = 3e-5  # the energy error is a few times its square
ENERGY_TOLERANCE = 1e-8  # Ha; pw.x's estimated error
EMINUS_TOLERANCE = 1e-9  # Ha; its change per step, which is about a tenth of its error
SAME_ENERGY = 1e-7  # Ha; no ratio is reported for a code that ends further off than this
MEMORY_STEPS = 3


def atoms_of(case):
    from ase.build import molecule

    return molecule(case["molecule"])


def molecule_of(case):
    import numpy as np

    from gfjax.geometry.molecule import BOHR, Molecule

    atoms = atoms_of(case)
    cell = case["cell"] * np.eye(3)
    return Molecule(tuple(atoms.symbols), atoms.positions / BOHR, (False,) * len(atoms), 0, 0, cell)


def gfjax_job(case, repeats, tol):
    """From geometry to energy, `repeats` times in one process."""
    import gfjax

    molecule, seconds = molecule_of(case), []
    for _ in range(repeats):
        start = time.perf_counter()
        problem = gfjax.plane_wave_problem(molecule, case["ecut"], XC, (case["grid"],) * 3)
        solution = gfjax.solve(problem, tol=tol)
        energy = float(solution.energy)
        seconds.append(time.perf_counter() - start)
    if not solution.converged:
        raise RuntimeError(f"gfjax did not converge: {solution.status}")
    return {"energy": energy, "gradients": int(solution.gradient_evaluations), "calls": seconds}


def eminus_job(case):
    import eminus

    atoms = atoms_of(case)
    positions = eminus.units.ang2bohr(atoms.positions)
    cell = eminus.Atoms(list(atoms.symbols), positions, case["ecut"], case["cell"], verbose=0)
    cell.s = [case["grid"]] * 3
    scf = eminus.SCF(cell, xc=XC, etol=EMINUS_TOLERANCE, opt={"auto": 1000})
    energy = float(scf.run())
    if not scf.is_converged:
        raise RuntimeError("eminus did not converge")
    return {"energy": energy, "backend": eminus.config.backend}


def memory_job(case, flow):
    from ase.build import molecule

    import gfjax

    problem = gfjax.plane_wave_problem(molecule(case["large"]), case["ecut"], XC)
    flows = {"default": None, "gf_ex": gfjax.gf_ex()}
    solution = gfjax.solve(problem, flows[flow], max_steps=MEMORY_STEPS)
    return {
        "steps": int(solution.steps),
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "orbitals_shape": problem.initial_orbitals.shape,
        "fft_shape": problem.basis.grid,
    }


JOBS = {job.__name__: job for job in (gfjax_job, eminus_job, memory_job)}


def in_process(job, *arguments, threads=None):
    """Run a job in a fresh interpreter, and add the wall time of that whole process."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if threads:
        environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    command = [sys.executable, __file__, "--job", json.dumps([job.__name__, *arguments])]
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    seconds = time.perf_counter() - start
    return json.loads(done.stdout.splitlines()[-1]) | {"process_seconds": seconds}


def time_gfjax(case, repeats):
    cold = [in_process(gfjax_job, case, 1, GRADIENT_TOLERANCE) for _ in range(repeats)]
    warm = in_process(gfjax_job, case, 1 + repeats, GRADIENT_TOLERANCE)
    return {
        "energy": warm["energy"],
        "tight_energy": in_process(gfjax_job, case, 1, 1e-7)["energy"],
        "tolerance": GRADIENT_TOLERANCE,
        "gradients": warm["gradients"],
        "compiled_seconds": warm["calls"][1:],
        "process_seconds": [run["process_seconds"] for run in cold],
    }


def time_espresso(case, repeats):
    import quantum_espresso

    settings = (molecule_of(case), case["ecut"], XC, (case["grid"],) * 3)
    runs = [
        quantum_espresso.run(*settings, threshold=ENERGY_TOLERANCE, ranks=2) for _ in range(repeats)
    ]
    return {
        "energy": runs[0].energy,
        "tolerance": ENERGY_TOLERANCE,
        "iterations": runs[0].iterations,
        "version": runs[0].version,
        "process_seconds": [run.seconds for run in runs],
    }


def time_eminus(case, _repeats):
    """One run for each thread count, since each takes minutes. The best is the one compared."""
    runs = {n: in_process(eminus_job, case, threads=n) for n in sorted({1, os.cpu_count()})}
    best = min(runs, key=lambda n: runs[n]["process_seconds"])
    return runs[best] | {
        "tolerance": EMINUS_TOLERANCE,
        "threads": best,
        "version": importlib.metadata.version("eminus"),
        "seconds_by_threads": {n: run["process_seconds"] for n, run in runs.items()},
        "process_seconds": [runs[best]["process_seconds"]],
    }


def measure_memory(case, _repeats):
    return {flow: in_process(memory_job, case, flow) for flow in ("default", "gf_ex")}


def comparison(results):
    """Energy errors, and gfjax's median time over each other code's."""
    if "gfjax" not in results:
        return {}
    ours = results["gfjax"]
    codes = [code for code in ("gfjax", "espresso", "eminus") if code in results]
    errors = {code: results[code]["energy"] - ours["tight_energy"] for code in codes}
    ratios = {
        f"{kind}_over_{code}": statistics.median(ours[f"{kind}_seconds"])
        / statistics.median(results[code]["process_seconds"])
        for code in codes[1:]
        for kind in ("compiled", "process")
        if max(abs(errors[code]), abs(errors["gfjax"])) <= SAME_ENERGY
    }
    return {"energy_errors": errors, "time_ratios": ratios}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--tiny", action="store_true", help="a quick check on H2 and methane")
    parser.add_argument("--output", type=Path, help="default: results/plane_waves.json")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(JOBS[options.job[0]](*options.job[1:])))
        return
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    case = TINY if options.tiny else FULL
    output = options.output or (None if options.tiny else RESULTS)
    results = json.loads(output.read_text()) if output and output.exists() else {"case": case}
    if results.get("case") != case:
        parser.error(f"{output} holds the results of another case; choose another --output")
    results |= {
        "format_version": 1,
        "machine": {"architecture": platform.machine(), "cores": os.cpu_count()},
        "versions": {name: importlib.metadata.version(name) for name in ("gfjax", "jax")},
    }
    measures = (time_gfjax, time_espresso, time_eminus, measure_memory)
    for part, measure in zip(PARTS, measures, strict=True):
        if part in options.parts:
            print(f"Running {part}", file=sys.stderr)
            results[part] = measure(case, options.repeats)
            results["comparison"] = comparison(results)
            if output:
                output.parent.mkdir(parents=True, exist_ok=True)
                output.write_text(json.dumps(results, indent=2) + "\n")
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
