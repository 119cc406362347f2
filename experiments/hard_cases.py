"""gfjax with `stable=True` beside PySCF's solvers, where SCF is known to struggle.

    OPENBLAS_NUM_THREADS=1 python experiments/hard_cases.py [ID ...]

The peer that does the same job is PySCF's Newton solver with its instabilities followed. Times run
from the geometry to the energy; gfjax's is given with and without its compilation.
"""

import sys
import time

from side_by_side import save
from state_cases import followed, problem_of, pyscf_of, reported_cases

import gfjax

SOLVERS = {
    "diis": lambda mf: (mf.run(), mf.converged),
    "newton": lambda mf: (end := mf.newton().run(), end.converged),
    "newton_followed": followed,
}


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def compare(case):
    def solve():
        return gfjax.solve(problem_of(case), stable=True)

    (_, first_seconds), (solution, seconds) = timed(solve), timed(solve)
    row = {
        "gfjax": {
            "above_lowest": float(solution.energy) - case["lowest_known"],
            "converged": bool(solution.converged),
            "gradients": int(solution.gradient_evaluations),
            "hessian_products": int(solution.hessian_products),
            "escapes": int(solution.stability.escapes),
            "seconds": seconds,
            "first_seconds": first_seconds,
        }
    }
    for name, solver in SOLVERS.items():
        (mf, converged), seconds = timed(lambda solver=solver: solver(pyscf_of(case)))
        above = mf.e_tot - case["lowest_known"]
        row[name] = {"above_lowest": above, "converged": bool(converged), "seconds": seconds}
    return row


if __name__ == "__main__":
    for case in reported_cases():
        if case["id"] in sys.argv[1:] or not sys.argv[1:]:
            row = compare(case)
            print(case["id"], row, flush=True)
            save("hard_cases", **{case["id"]: row})
