"""Gradients to 1e-6 beside PySCF's Fock builds, over G2 molecules with PBE in def2-SVP.

    python experiments/gradient_counts.py [--all]

By default it takes every fourth G2 molecule, in alphabetical order.
"""

import statistics
import sys

from ase.data import g2
from side_by_side import TOLERANCE, geometry, mean_field, save

import gfjax

NAMES = sorted(g2.molecule_names)[:: 1 if "--all" in sys.argv else 4]


def compare(name, solution):
    atoms, spin = geometry(name)
    mf = mean_field(atoms, "pbe", spin).run()
    return {
        "spin": spin,
        "gradients": int(solution.gradient_evaluations),
        "converged": bool(solution.converged),
        "fock_builds": mf.cycles + 1,
        "pyscf_converged": bool(mf.converged),
        "energy_difference": float(solution.energy) - mf.e_tot,
    }


if __name__ == "__main__":
    rows = {}
    solutions = gfjax.solve_many(map(gfjax.gaussian_problem, NAMES), tol=TOLERANCE)
    for name, solution in zip(NAMES, solutions, strict=True):
        rows[name] = compare(name, solution)
        print(name, rows[name], flush=True)
    counts = ("gradients", "fock_builds")
    medians = {key: statistics.median(row[key] for row in rows.values()) for key in counts}
    print(medians)
    save("gradient_counts", molecules=rows, medians=medians)
