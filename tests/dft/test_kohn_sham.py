"""What state a solution is, against PySCF."""

import json

import jax
import numpy as np
import pytest
from pyscf import gto, scf

import gfjax


@pytest.mark.parametrize(
    "settings",
    [
        {"atom": "O 0 0 0; H 0 0 1.4; X-H 0 1 3", "basis": "6-31g", "spin": 1},
        {"atom": "I 0 0 0; H 0 0 1.6", "basis": "lanl2dz", "ecp": {"I": "lanl2dz"}},
        {"atom": "H 0 0 0; He 0 0 1", "basis": "6-31g", "charge": 1, "spin": -2},
    ],
)
def test_spin_and_populations(settings):
    mf = scf.HF(gto.M(**settings, verbose=0)).run()
    problem = gfjax.from_pyscf(mf)
    state = json.loads(json.dumps(problem.analyse(problem.initial_orbitals), allow_nan=False))
    unrestricted = mf.to_uhf()
    assert state["s_squared"] == pytest.approx(unrestricted.spin_square()[0], abs=1e-9)
    np.testing.assert_allclose(state["charges"], mf.mulliken_pop()[1], atol=1e-9)
    spins = unrestricted.mulliken_spin_pop()[1]
    np.testing.assert_allclose(state["spin_populations"], spins, atol=1e-9)
    assert state["gap"] is None and state["population_method"] == "mulliken"


def test_a_stable_solution_knows_its_gap():
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", verbose=0)).run()
    problem = gfjax.from_pyscf(mf)
    state = problem.analyse(gfjax.solve(problem, stable=True))
    assert state["gap"] == pytest.approx(np.ptp(mf.mo_energy), abs=1e-4)
    with pytest.raises(gfjax.InputError, match="shape"):
        problem.analyse(mf.mo_coeff)
    with pytest.raises(gfjax.InputError, match="stack"):
        gfjax.stack([problem, problem]).analyse(problem.initial_orbitals)


def test_plane_waves_have_a_spin():
    problem = gfjax.plane_wave_problem("h2", ecut=2, vacuum=2, spin=2)
    assert problem.analyse(problem.initial_orbitals)["s_squared"] == pytest.approx(2)


@pytest.mark.parametrize("name", ["energy_terms", "dipole", "density_matrix", "coefficients"])
def test_float32_observables_use_full_precision_products(name):
    problem = gfjax.gaussian_problem("h2", "sto-3g", "pbe", grid_level=0).astype("float32")
    text = jax.jit(lambda p: getattr(p, name)(p.initial_orbitals)).lower(problem).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
