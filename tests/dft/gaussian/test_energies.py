"""Converged energies against PySCF and NIST, and the paper's scheme to the rounding floor."""

import ase.build
import numpy as np
import pytest
from pyscf import dft, gto, scf

import gfjax
from tests.toys import approx

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
AMINO = "N 0 0 0.14; H 0 0.8 -0.49; H 0 -0.8 -0.49"


def mean_field(mol, xc, density_fit):
    mf = scf.HF(mol) if xc == "hf" else dft.KS(mol, xc=xc)
    if xc != "hf":
        mf.grids.level = 1
    return (mf.density_fit() if density_fit else mf).set(conv_tol=1e-11)


def assert_matches_pyscf(mol, xc, density_fit):
    problem = gfjax.gaussian_problem(mol, xc=xc, density_fit=density_fit, grid_level=1)
    solution = gfjax.solve(problem, tol=1e-9)
    mf = mean_field(mol, xc, density_fit).run()
    assert solution.converged and mf.converged
    assert solution.energy == approx(mf.e_tot, abs=1e-8)
    assert solution.energy == approx(sum(solution.energy_terms.values()), abs=1e-11)
    levels = np.asarray(solution.orbital_energies)
    expected = np.asarray(mf.mo_energy)[np.asarray(mf.mo_occ) > 0]
    np.testing.assert_allclose(levels[levels != 0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("xc", "density_fit"),
    [("lda,vwn", True), ("lda,pz", False), ("pbe", True), ("b3lyp", True), ("hf", False)],
)
@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (AMINO, 1)], ids=["closed", "open"])
def test_each_family_of_functionals(atoms, spin, xc, density_fit):
    assert_matches_pyscf(gto.M(atom=atoms, spin=spin, basis="6-31g", verbose=0), xc, density_fit)


@pytest.mark.parametrize(
    ("settings", "xc", "density_fit"),
    [
        ({"atom": "H", "spin": 1, "basis": "cc-pvdz"}, "pbe0", False),
        ({"atom": "O 0 0 0; H 0 0 0.96", "charge": -1, "basis": "6-31+g"}, "blyp", True),
        (
            {"atom": "H 0 0 0; I 0 0 1.6", "basis": "def2-svp", "ecp": {"I": "def2-svp"}},
            "lda",
            True,
        ),
        ({"atom": WATER, "basis": "gth-dzvp", "pseudo": "gth-pade"}, "lda,pw", True),
        ({"atom": "He 0 0 0; ghost-Ne 0 0 2", "basis": "6-31g*", "cart": True}, "hf", True),
    ],
    ids=["hydrogen", "ion", "ecp", "gth", "ghost"],
)
def test_special_cases(settings, xc, density_fit):
    assert_matches_pyscf(gto.M(**settings, verbose=0), xc, density_fit)


def test_a_dependent_basis_is_pruned_with_a_message():
    exponents = [0.3, 1.0, 1.0 + 1e-7, 4.0]
    mol = gto.M(atom="He", basis=[[0, [exponent, 1]] for exponent in exponents], verbose=0)
    with pytest.warns(gfjax.GfjaxWarning, match="pruned 1 of 4"):
        problem = gfjax.gaussian_problem(mol, xc="hf", density_fit=False)
    without = gto.M(atom="He", basis=[[0, [a, 1]] for a in (0.3, 1.0 + 5e-8, 4.0)], verbose=0)
    assert gfjax.solve(problem).energy == approx(scf.RHF(without).kernel(), abs=1e-9)


@pytest.mark.parametrize(("atom", "nist"), [("He", -2.834836), ("Be", -14.447209)])
def test_atoms_approach_the_nist_values(atom, nist):
    """LDA totals from NIST's Atomic Reference Data for Electronic Structure Calculations."""
    mol = gto.M(atom=atom, basis=gto.etbs([(0, 26, 0.02, 1.9)]), verbose=0)
    problem = gfjax.gaussian_problem(mol, xc="lda,vwn", density_fit=False, grid_level=5)
    assert gfjax.solve(problem).energy == approx(nist, abs=1e-5)


def test_gf_ex_takes_water_to_the_rounding_floor(optimised):
    problem = gfjax.gaussian_problem("H2O", basis="def2-svp", xc="lda,vwn")
    paper, default = (gfjax.solve(problem, flow, tol=1e-12) for flow in (gfjax.gf_ex(), None))
    assert paper.converged and paper.gradient_norm < 1e-12 and paper.steps < 1000
    assert np.max(paper.history.orthogonality) < 1e-13
    assert paper.gradient_evaluations == 2 * paper.steps + 1
    assert paper.hessian_products == paper.steps
    assert default.converged and default.gradient_evaluations < 20
    assert default.energy == approx(paper.energy, abs=1e-11)
    water = ase.build.molecule("H2O")
    atoms = list(zip(water.symbols, water.positions, strict=True))
    mf = dft.RKS(gto.M(atom=atoms, basis="def2-svp"), xc="lda,vwn").density_fit()
    assert paper.energy == approx(mf.run(conv_tol=1e-11).e_tot, abs=1e-8)
