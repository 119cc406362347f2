"""32 small G2 molecules, PBE and def2-SVP, integrals included: gfjax against PySCF.

    python experiments/batch_benchmark.py            # writes experiments/results/batch.json
    python experiments/batch_benchmark.py --every 8  # a quick check, which writes nothing

Each contender runs in fresh processes, with no compilation cache. Imports are not timed. Both codes
use the same basis, fitting basis, grid and gradient tolerance.
"""

import argparse
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ase.build import molecule

CLOSED_SHELLS = (
    "H2 LiH CH4 NH3 H2O HF Li2 LiF C2H2 C2H4 HCN CO H2CO CH3OH N2 H2O2"
    " F2 CO2 SiH4 PH3 SH2 HCl Cl2 CS"
)
OPEN_SHELLS = "BeH CH2_s3B1d CH3 NH NH2 CN HCO O2"
MOLECULES = (CLOSED_SHELLS + " " + OPEN_SHELLS).split()
BASIS, XC = "def2-svp", "pbe"
RESULTS = Path(__file__).parent / "results" / "batch.json"

Result = dict[str, Any]


def unpaired(name: str) -> int:
    return round(molecule(name).get_initial_magnetic_moments().sum())


def timed(run: Callable[[], dict[str, tuple[float, bool]]]) -> Result:
    start, cpu = time.time(), time.process_time()
    outcomes = run()
    end = time.time()
    return {
        "seconds": end - start,
        "cpu_seconds": time.process_time() - cpu,
        "energies": {name: energy for name, (energy, _) in outcomes.items()},
        "not_converged": [name for name, (_, converged) in outcomes.items() if not converged],
    }


def run_pyscf(names: Sequence[str]) -> Result:
    from pyscf import dft, gto

    each = {}

    def solve(name: str) -> tuple[float, bool]:
        start, atoms, spin = time.time(), molecule(name), unpaired(name)
        placed = list(zip(atoms.symbols, atoms.positions, strict=True))
        mf = dft.KS(gto.M(atom=placed, basis=BASIS, spin=spin, verbose=0), xc=XC).density_fit()
        # PySCF's restricted gradient is twice ours. It is spared its extra cycle and checkpoints.
        mf.set(conv_tol_grad=1e-6 if spin else 2e-6, conv_check=False, chkfile=None)
        mf.kernel()
        each[name] = time.time() - start
        return float(mf.e_tot), bool(mf.converged)

    return timed(lambda: {name: solve(name) for name in names}) | {"each": each}


def run_gfjax(names: Sequence[str], with_vmap: bool) -> Result:
    import jax
    import pyscf.dft  # noqa: F401  (imports are not timed)

    import gfjax
    from gfjax._support.compiling import jit
    from gfjax.batch.buckets import Job, grouped

    flow, solve_many = gfjax.Flow(direction=gfjax.LBFGS()), gfjax.solve_many
    solve_stack = jit(jax.vmap(gfjax.solve))

    def build(name: str) -> Any:
        return gfjax.gaussian_problem(molecule(name), BASIS, XC, spin=unpaired(name))

    def many() -> dict[str, tuple[float, bool]]:
        pairs = zip(names, solve_many(map(build, names)), strict=True)
        return {name: (float(s.energy), bool(s.converged)) for name, s in pairs}

    def vmapped() -> dict[str, tuple[float, bool]]:
        tol, outcomes = jax.numpy.asarray(1e-6), {}
        for group in grouped(Job(i, build(n), flow, tol, (0, False)) for i, n in enumerate(names)):
            s = solve_stack(gfjax.stack(job.problem for job in group))
            for job, *outcome in zip(group, s.energy.tolist(), s.converged.tolist(), strict=True):
                outcomes[names[job.index]] = (outcome[0], outcome[1])
        return outcomes

    run = vmapped if with_vmap else many
    return {"with_compilation": timed(run), "compiled": timed(run)}


def side_by_side(contender: str, shares: Sequence[Sequence[str]], threads: int) -> list[Result]:
    """One process for each share of the molecules."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    commands = [[sys.executable, __file__, "--worker", contender, *share] for share in shares]
    workers = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE) for c in commands]
    outputs = [worker.communicate()[0] for worker in workers]
    if any(worker.returncode for worker in workers):
        sys.exit(f"{contender} failed.")
    return [json.loads(output) for output in outputs]


def balanced_halves(names: Sequence[str], seconds: dict[str, float]) -> list[list[str]]:
    halves: list[list[str]] = [[], []]
    for name in sorted(names, key=lambda name: -seconds[name]):
        min(halves, key=lambda half: sum(seconds[other] for other in half)).append(name)
    return halves


def compare(names: Sequence[str], with_vmap: bool) -> Result:
    (loop,) = side_by_side("pyscf", [names], threads=2)
    # The loop's own times share the molecules out evenly, which is PySCF's best case.
    pair = side_by_side("pyscf", balanced_halves(names, loop["each"]), threads=1)
    seconds = {
        "pyscf_loop": loop["seconds"],
        "pyscf_two_processes": max(half["seconds"] for half in pair),
    }
    best = min(seconds.values())
    runs: dict[str, Result] = {}
    for contender in ("solve_many", "vmap_over_buckets")[: 1 + with_vmap]:
        (result,) = side_by_side(contender, [names], threads=1)
        runs |= {f"{contender}_{state}": run for state, run in result.items()}
    differences = [
        abs(run["energies"][name] - loop["energies"][name])
        for run in runs.values()
        for name in names
    ]
    runs_and_loop = runs | {"pyscf_loop": loop}
    return {
        "format": 1,
        "molecules": list(names),
        "machine": {"architecture": platform.machine(), "cores": os.cpu_count()},
        "versions": {name: importlib.metadata.version(name) for name in ("jax", "pyscf")},
        "seconds": seconds | {name: run["seconds"] for name, run in runs.items()},
        "cpu_seconds": {name: run["cpu_seconds"] for name, run in runs_and_loop.items()}
        | {"pyscf_two_processes": sum(half["cpu_seconds"] for half in pair)},
        "ratio_to_best_pyscf": {name: run["seconds"] / best for name, run in runs.items()},
        "largest_energy_difference": max(differences),
        "not_converged": {name: run["not_converged"] for name, run in runs_and_loop.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="take every nth molecule only")
    parser.add_argument("--no-vmap", action="store_true", help="leave out plain vmap")
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        contender, *names = arguments.worker
        is_vmap = contender == "vmap_over_buckets"
        print(json.dumps(run_pyscf(names) if contender == "pyscf" else run_gfjax(names, is_vmap)))
        return
    text = json.dumps(compare(MOLECULES[:: arguments.every], not arguments.no_vmap), indent=2)
    print(text)
    if arguments.every == 1:
        RESULTS.parent.mkdir(exist_ok=True)
        RESULTS.write_text(text + "\n")


if __name__ == "__main__":
    main()
