"""from_pyscf warns where PySCF's own run gives another energy, and only there."""

import warnings

import numpy as np
import pytest
from pyscf import dft, gto, qmmm, scf

import gfjax
from gfjax.dft.gaussian.nuclear.frame import Frame
from gfjax.dft.gaussian.nuclear.one_electron import OneElectron
from gfjax.dft.gaussian.one_electron import core_hamiltonian
from tests.toys import ours

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def hydrogen(**settings):
    return gto.M(**{"atom": "H 0 0 0; H 0 0 1", "basis": "6-31g", "verbose": 0} | settings)


def cation(**settings):
    return hydrogen(charge=1, spin=1, **settings)


DIFFERENT = [
    ("leaves out the dispersion", lambda: scf.RHF(hydrogen()).set(disp="d3bj").smearing(0)),
    ("Write 'fermi'", lambda: scf.RHF(hydrogen()).smearing(0.05, "Fermi-Dirac")),
    ("second call", lambda: scf.RHF(hydrogen()).smearing(0.05).smearing(0.05, "gauss")),
    ("HF1e.* the solvent", lambda: scf.UHF(cation()).PCM()),
    ("HF1e.* the solvent", lambda: scf.RHF(cation(symmetry=True)).PCM()),
    ("HF1e.* the dispersion", lambda: scf.UHF(cation()).set(disp="d4")),
    ("HF1e.* point charges", lambda: qmmm.mm_charge(scf.UHF(cation()), [[0, 0, 3]], [1.0])),
    ("HF1e.* that you set", lambda: scf.ROHF(cation()).set(energy_nuc=lambda: 1.0)),
    ("HF1e.* all electrons but one", lambda: scf.UHF(cation()).set(nelec=(1, 1))),
    ("mf.reset", lambda: scf.RHF(hydrogen()).set(disp="d4", scf_summary={"dispersion": -0.1})),
    ("symmetry SO3", lambda: scf.UHF(hydrogen(atom="B", basis="6-31g*", spin=1, symmetry=True))),
]
SAME = [
    lambda: scf.RHF(hydrogen()).smearing(0.05, "Fermi"),
    lambda: scf.RHF(hydrogen(atom="He")).set(disp="d3bj").smearing(0),
    lambda: scf.UHF(cation()).x2c().density_fit(),
    lambda: scf.uhf.UHF(cation()).PCM(),
    lambda: scf.UHF(cation()).PCM().newton(),
    lambda: scf.UHF(hydrogen(atom="B", spin=1, symmetry=True)),
    lambda: scf.UHF(hydrogen(atom="N", basis="6-31g*", spin=3, symmetry=True)),
    lambda: qmmm.mm_charge(
        scf.RHF(hydrogen(atom="He 0 0 0; Ne 0 0 2", symmetry=True)), [[0, 0, 5]], [1.0]
    ),
]


@pytest.mark.parametrize(("message", "make"), DIFFERENT)
def test_a_difference_is_named(message, make):
    with pytest.warns(gfjax.GfjaxWarning, match=message) as caught:
        gfjax.from_pyscf(make())
    assert len(ours(caught)) == 1


@pytest.mark.parametrize("make", SAME)
def test_agreement_is_silent(make):
    gfjax.from_pyscf(make())


def test_an_unknown_smearing_name_says_what_pyscf_would_run():
    with pytest.raises(gfjax.InputError, match="PySCF would run Gaussian"):
        gfjax.from_pyscf(scf.RHF(hydrogen()).smearing(0.05, "fermi_dirac"))


def test_another_threshold_for_pruning(monkeypatch):
    monkeypatch.setattr(scf.hf, "overlap_zero_eigenvalue_threshold", 1e-9)
    gfjax.from_pyscf(scf.RHF(hydrogen()))
    monkeypatch.setattr(scf.hf, "overlap_zero_eigenvalue_threshold", 0.3)
    with pytest.warns(gfjax.GfjaxWarning, match="below 0.3"):
        gfjax.from_pyscf(scf.RHF(hydrogen()))


def test_one_electron_is_handed_back_without_the_shortcut():
    problem = gfjax.from_pyscf(scf.UHF(cation()).PCM().newton())
    mf = gfjax.to_pyscf(problem, gfjax.solve(problem))
    right = scf.uhf.UHF(cation()).PCM().kernel()
    assert [mf.e_tot, mf.kernel()] == pytest.approx([right, right], abs=1e-8)
    assert abs(scf.UHF(cation()).PCM().kernel() - right) > 0.01


@pytest.mark.parametrize(("name", "lack"), [("scan_rvv10", "rVV10 kernel"), ("beefvdw", "vdW-DF")])
def test_a_functional_that_is_not_the_published_one(name, lack):
    with pytest.warns(gfjax.GfjaxWarning, match=lack):
        gfjax.Functional(name)
    assert not gfjax.Functional(name, nlc=False).has_vv10
    assert gfjax.Functional("scan_vv10").has_vv10


def test_the_users_grids_are_not_built():
    mf = dft.RKS(hydrogen(), xc="pbe").set(nlc="vv10", small_rho_cutoff=1e-7)
    mf.grids.level = mf.nlcgrids.level = 0
    gfjax.from_pyscf(mf)
    assert mf.grids.coords is None and mf.nlcgrids.coords is None


def test_the_users_mole_is_not_changed_for_a_moment():
    mol = hydrogen().set_common_origin((1, 2, 3))
    mol._env.flags.writeable = False
    problem, reference = (gfjax.from_pyscf(scf.RHF(each).x2c()) for each in (mol, hydrogen()))
    np.testing.assert_allclose(problem.position, reference.position, atol=1e-10)


def test_gth_projectors_need_no_warning_filter(monkeypatch):
    mol = gto.M(atom="Ge 0 0 0; O 0 0.3 1.6", basis="gth-szv-molopt-sr", pseudo="gth-pbe")
    with warnings.catch_warnings(action="ignore"):
        expected = scf.hf.get_hcore(mol)
    frame = Frame(gfjax.from_pyscf(scf.RHF(mol)).origin, mol.atom_coords())
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        found = core_hamiltonian(mol), core_hamiltonian(frame.mean_field)
        OneElectron(False).fill(frame, 1, (np.ones((2, 3)), np.zeros((3, *expected.shape))))
    np.testing.assert_allclose(found, [expected] * 2, atol=1e-11)
