"""The accuracy, step counts, orthogonality, speed and scaling of the real-space grid.

    python experiments/real_space.py PART [CASE ...] [--repeats N] [--tiny]

Each case replaces its own entry in results/real_space.json. `speed` and `scaling` want a quiet
machine, and `speed` needs Debian's quantum-espresso. `--tiny` is a quick check that saves nothing.
"""

import argparse
import json
import os
import statistics
import time
import warnings

import ase
import ase.build
import jax
import numpy as np
import quantum_espresso
from side_by_side import run_process, save

import gfjax
from gfjax._support.compiling import jit
from gfjax.geometry import load_molecule

XC = "lda,pz"
CORNERS = np.array([[0, 0, 0], [1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]])
# Quantum ESPRESSO 6.7 with the shipped potentials: 70 Ha, a 19 bohr cube, Martyna-Tuckerman.
ISOLATED = {
    "CH4": (ase.Atoms("CH4", 0.629118 * CORNERS), 0, -8.035906255),
    "NH4+": (ase.Atoms("NH4", 0.592 * CORNERS), 1, -12.01626562),
}
SHIFTS = ((0.5, 0, 0), (0.5, 0.5, 0.5))  # in spacings, from the first atom on a point
SPEED_TOLERANCE = 1e-3  # on the gradient; the energy error is a few times its square
ESPRESSO_TOLERANCE = 1e-6  # Ha


def convergence(case, options):
    """MOLECULE:SPACING:RADIUS. The error against the isolated reference, and steps to 1e-6."""
    name, spacing, radius = case.split(":")
    atoms, charge, reference = ISOLATED[name]
    problem = gfjax.real_space_problem(
        atoms, float(spacing), float(radius), XC, "tm", charge=charge
    )
    solution = solved(problem, 1e-6)
    error = float(solution.energy) - reference
    return {"points": len(problem.points), "error": error, "steps": int(solution.steps)}


def egg_box(case, options):
    """MOLECULE:XC:PSEUDO[:SPACING[:no_patches]]. The spread of the energy as the molecule moves."""
    name, xc, pseudo, *grid = case.split(":")
    atoms = ase.build.molecule(name)
    atoms.translate(-atoms.positions[0])
    size = {"spacing": float(grid[0]), "patches": "no_patches" not in grid} if grid else {}
    size |= {"spacing": 0.5, "radius": 3} if options.tiny else {}
    problem = gfjax.real_space_problem(atoms, xc=xc, pseudo=pseudo, **size)
    solution = solved(problem, 3e-4)
    energies, problem = [solution.energy], problem.with_initial_orbitals(solution.orbitals)
    for shift in SHIFTS:
        moved = problem.with_positions(problem.positions + problem.spacing * np.array(shift))
        energies.append(solved(moved, 3e-4).energy)
    spread = float(np.ptp(energies))
    return {"spacing": float(problem.spacing), "spread": spread, "per_atom": spread / len(atoms)}


def floor(case, options):
    """MOLECULE:SPACING:RADIUS. ‖UᵀU - I‖ over 10,000 steps of GF-EX after it has reached 1e-12."""
    name, spacing, radius = case.split(":")
    problem = gfjax.real_space_problem(name, float(spacing), float(radius), XC, "tm", patches=False)
    converged = gfjax.solve(problem, gfjax.gf_ex(), tol=1e-12, max_steps=100_000)
    first, further = int(converged.steps), 10 if options.tiny else 10_000
    with warnings.catch_warnings(action="ignore", category=gfjax.ConvergenceWarning):
        solution = gfjax.solve(problem, gfjax.gf_ex(), tol=0, max_steps=first + further)
    errors = np.asarray(solution.history.orthogonality)
    tenth = further // 10
    return {
        "steps_to_converge": first,
        "further_steps": int(solution.steps) - first,
        "worst": float(errors.max()),
        "mean_of_first_tenth": float(errors[first : first + tenth].mean()),
        "mean_of_last_tenth": float(errors[-tenth:].mean()),
    }


def speed(case, options):
    """gfjax:SPACING:RADIUS or espresso:ECUT:VACUUM. Benzene, from the geometry to the energy."""
    code, fineness, room = case.split(":")
    molecule, seconds = load_molecule("CH4" if options.tiny else "benzene"), []
    for _ in range(options.repeats + (code == "gfjax")):  # gfjax's first call compiles
        start = time.perf_counter()
        if code == "gfjax":
            problem = gfjax.real_space_problem(molecule, float(fineness), float(room), XC, "tm")
            result = solved(problem, SPEED_TOLERANCE)
        else:
            boxed = quantum_espresso.in_box(molecule, float(room))
            settings = {"pseudo": "tm", "isolated": True, "ranks": options.ranks}
            result = quantum_espresso.run(
                boxed, float(fineness), XC, threshold=ESPRESSO_TOLERANCE, **settings
            )
        energy = float(result.energy)
        seconds.append(time.perf_counter() - start)
    return {"energy": energy, "seconds": statistics.median(seconds[-options.repeats :])}


def scaling(case, options):
    """SPACING:RADIUS. One gradient of benzene, in a fresh process."""
    flags = ["--repeats", options.repeats, *["--tiny"] * options.tiny]
    return run_process([__file__, "scaling", case, "--child", *flags])


def gradient_cost(case, options):
    spacing, radius = map(float, case.split(":"))
    os.environ["GFJAX_MAX_MEMORY_GB"] = "1000"  # the estimate is for a solve
    problem = gfjax.real_space_problem(
        "CH4" if options.tiny else "benzene", spacing, radius, XC, "tm"
    )
    evaluate, seconds = jit(lambda p: p.evaluate(p.initial_orbitals)), []
    for _ in range(options.repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(evaluate(problem))
        seconds.append(time.perf_counter() - start)
    return {"points": len(problem.points), "seconds": statistics.median(seconds[1:])}


def solved(problem, tol):
    solution = gfjax.solve(problem, tol=tol)
    if not solution.converged:
        raise SystemExit(f"Not converged: {solution.status}")
    return solution


PARTS = {
    "convergence": (
        convergence,
        [f"{name}:{h}:8" for name in ISOLATED for h in (0.18, 0.3, 0.25)]
        + ["CH4:0.4:8", "CH4:0.3:6"],
        "CH4:0.5:3",
    ),
    "egg_box": (
        egg_box,
        ["H2O:lda,vwn:gth", "H2O:pbe:gth", "H2O:lda,pz:tm", "HF:lda,vwn:gth"]
        + ["H2O:lda,pz:tm:0.3", "H2O:lda,pz:tm:0.3:no_patches"],
        "H2:lda,vwn:gth",
    ),
    "floor": (floor, ["CH4:0.5:4"], "H2:0.6:3"),
    "speed": (speed, ["gfjax:0.3:7", "espresso:40:7"], "espresso:5:4"),
    "scaling": (scaling, ["0.3:7", "0.2:7", "0.139:7"], "0.5:3"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("cases", nargs="*", help="as in the docstring of the part's function")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--ranks", type=int, default=os.cpu_count(), help="for pw.x")
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(gradient_cost(options.cases[0], options)))
        return
    measure, cases, tiny = PARTS[options.part]
    for case in options.cases or ([tiny] if options.tiny else cases):
        row = measure(case, options)
        print(case, row, flush=True)
        if not options.tiny:
            save("real_space", **{f"{options.part} {case}": row})
        jax.clear_caches()


if __name__ == "__main__":
    main()
