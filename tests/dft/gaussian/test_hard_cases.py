"""Molecules on which SCF fails or stops on a saddle, from public bug reports and examples.

Positions are in Å. `lowest_known` is the best of PySCF's Newton solver with instabilities followed,
from up to three guesses, with exact integrals and the default grid.
"""

import json
from pathlib import Path

import ase
import numpy as np
import pytest

import gfjax
from tests.toys import approx

CASES = json.loads((Path(__file__).parent / "data" / "hard-cases.json").read_text())
SLOW = ("nico3_pbe", "h10_chain")  # experiments/hard_cases.py runs these too


@pytest.mark.parametrize("case", [c for c in CASES if c["id"] not in SLOW], ids=lambda c: c["id"])
def test_stable_runs_reach_the_lowest_known_energy(case, recwarn):
    atoms = ase.Atoms([atom[0] for atom in case["atoms"]], [atom[1:] for atom in case["atoms"]])
    settings = {key: case[key] for key in ("basis", "xc", "charge", "spin", "unrestricted")}
    problem = gfjax.gaussian_problem(atoms, **settings, density_fit=False)
    solution = gfjax.solve(problem, stable=True)
    assert solution.converged and solution.stability.checked
    assert solution.energy <= case["lowest_known"] + case["tolerance"]
    assert solution.stability.lowest_eigenvalue > -1e-5
    if case["id"] in ("o_atom_uhf", "no_lda"):  # these can turn at no cost
        assert abs(solution.stability.lowest_eigenvalue) < 1e-4

    mf = gfjax.to_pyscf(problem, solution)
    assert mf.energy_tot() == approx(solution.energy, abs=1e-8)
    levels, occupations = np.atleast_2d(mf.mo_energy), np.atleast_2d(mf.mo_occ)
    gap = min(e[n == 0].min() - e[n > 0].max() for e, n in zip(levels, occupations, strict=True))
    assert solution.stability.gap == approx(gap, abs=1e-4)
    assert any("aufbau" in str(warning.message) for warning in recwarn) == (gap < 0)
