"""gfjax with `stable=True` beside PySCF's DIIS and Newton solvers, where SCF is known to struggle.

python experiments/hard_cases.py [ID ...]
"""

import json
import sys
from pathlib import Path

import ase
from side_by_side import mean_field, save

import gfjax

CASES = Path(__file__).parent.parent / "tests" / "dft" / "gaussian" / "data" / "hard-cases.json"


def compare(case):
    atoms = [(atom[0], atom[1:]) for atom in case["atoms"]]
    settings = {key: case[key] for key in ("basis", "xc", "charge", "spin", "unrestricted")}
    system = ase.Atoms(*zip(*atoms, strict=True))
    solution = gfjax.solve(
        gfjax.gaussian_problem(system, **settings, density_fit=False), stable=True
    )
    row = {
        "gfjax": {
            "above_lowest": float(solution.energy) - case["lowest_known"],
            "converged": bool(solution.converged),
            "gradients": int(solution.gradient_evaluations),
            "hessian_products": int(solution.hessian_products),
            "escapes": int(solution.stability.escapes),
        }
    }
    for name in ("diis", "newton"):
        # PySCF's own defaults, as a user would run it
        mf = mean_field(atoms, **settings, fit=False)
        mf.set(conv_tol=1e-9, conv_tol_grad=None, conv_check=True)
        mf = (mf.newton() if name == "newton" else mf).run()
        row[name] = {
            "above_lowest": mf.e_tot - case["lowest_known"],
            "converged": bool(mf.converged),
        }
    return row


if __name__ == "__main__":
    for case in json.loads(CASES.read_text()):
        if case["id"] in sys.argv[1:] or not sys.argv[1:]:
            row = compare(case)
            print(case["id"], row, flush=True)
            save("hard_cases", **{case["id"]: row})
