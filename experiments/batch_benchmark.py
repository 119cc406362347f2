"""Small G2 molecules, PBE and def2-SVP, integrals included: gfjax against PySCF.

    python experiments/batch_benchmark.py            # writes experiments/results/batch.json
    python experiments/batch_benchmark.py loop vmap  # only these contenders
    python experiments/batch_benchmark.py --every 6  # a quick check, which writes nothing

`solve_many` takes 32 molecules. A Python `loop` of `solve`, and `jit(vmap(solve))` over one
sharded stack, take 12.

Each contender runs in fresh processes, with no compilation cache. Imports are not timed. Both codes
use the same basis, fitting basis, grid and gradient tolerance.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from ase.build import molecule
from side_by_side import save

CLOSED_SHELLS = (
    "H2 LiH CH4 NH3 H2O HF Li2 LiF C2H2 C2H4 HCN CO H2CO CH3OH N2 H2O2"
    " F2 CO2 SiH4 PH3 SH2 HCl Cl2 CS"
)
OPEN_SHELLS = "BeH CH2_s3B1d CH3 NH NH2 CN HCO O2"
MOLECULES = (CLOSED_SHELLS + " " + OPEN_SHELLS).split()
TWELVE = ["H2", "LiH", "CH4", "NH3", "H2O", "HF", "C2H2", "HCN", "CO", "N2", "CH3", "NH2"]
CONTENDERS = {"loop": TWELVE, "vmap": TWELVE, "solve_many": MOLECULES}
BASIS, XC = "def2-svp", "pbe"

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


def run_gfjax(names: Sequence[str], contender: str) -> Result:
    import jax
    import pyscf.dft  # noqa: F401  (imports are not timed)

    import gfjax

    solve, solve_many, stack = gfjax.solve, gfjax.solve_many, gfjax.stack
    gaussian_problem, programs = gfjax.gaussian_problem, []
    solve_stack = jax.jit(jax.vmap(solve))

    def note(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration") and seconds > 0.3:
            programs.append(seconds)

    def run() -> dict[str, tuple[float, bool]]:
        problems = (gaussian_problem(molecule(n), BASIS, XC, spin=unpaired(n)) for n in names)
        if contender == "vmap":
            batch = solve_stack(gfjax.shard(stack(problems)))
            outcomes = zip(batch.energy.tolist(), batch.converged.tolist(), strict=True)
        else:
            found = solve_many(problems) if contender == "solve_many" else map(solve, problems)
            outcomes = ((float(s.energy), bool(s.converged)) for s in found)
        return dict(zip(names, outcomes, strict=True))

    jax.monitoring.register_event_duration_secs_listener(note)
    first = timed(run) | {"programs": len(programs)}
    return {"with_compilation": first, "compiled": timed(run)}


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


@functools.cache
def pyscf_runs(names: tuple[str, ...]) -> tuple[Result, float]:
    """A loop on two threads, and the seconds of two processes on one thread each."""
    (loop,) = side_by_side("pyscf", [names], threads=2)
    # The loop's own times share the molecules out evenly, which is PySCF's best case.
    pair = side_by_side("pyscf", balanced_halves(names, loop["each"]), threads=1)
    return loop, max(half["seconds"] for half in pair)


def compare(contender: str, names: Sequence[str]) -> Result:
    loop, pair = pyscf_runs(tuple(names))
    (runs,) = side_by_side(contender, [names], threads=2)
    seconds = {state: run["seconds"] for state, run in runs.items()}
    errors = [abs(run["energies"][n] - loop["energies"][n]) for run in runs.values() for n in names]
    return {
        "molecules": " ".join(names),
        "seconds": seconds | {"pyscf_loop": loop["seconds"], "pyscf_two_processes": pair},
        "ratio_to_pyscf_loop": {state: x / loop["seconds"] for state, x in seconds.items()},
        "ratio_to_two_pyscf_processes": {state: x / pair for state, x in seconds.items()},
        "programs_compiled": runs["with_compilation"]["programs"],
        "largest_energy_difference": max(errors),
        "not_converged": {k: run["not_converged"] for k, run in (runs | {"pyscf": loop}).items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", help=f"of {', '.join(CONTENDERS)} (default: all)")
    parser.add_argument("--every", type=int, default=1, help="take every nth molecule only")
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        contender, *names = arguments.worker
        print(json.dumps(run_pyscf(names) if contender == "pyscf" else run_gfjax(names, contender)))
        return
    for contender in arguments.contenders or CONTENDERS:
        result = compare(contender, CONTENDERS[contender][:: arguments.every])
        print(contender, json.dumps(result, indent=2))
        if arguments.every == 1:
            save("batch", **{contender: result})


if __name__ == "__main__":
    main()
