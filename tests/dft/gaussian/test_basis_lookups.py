"""Looking up a basis says nothing, swaps nothing, and names what it finds or cannot take."""

import contextlib
import copy
import re
import warnings

import basis_set_exchange as exchange
import numpy as np
import pytest
from pyscf import df, gto, scf

import gfjax
from gfjax.dft.gaussian.bases import library
from gfjax.dft.gaussian.bases.files import read_contents
from gfjax.dft.gaussian.bases.fitting import warn_of_fitting
from gfjax.dft.gaussian.bases.mole import built_copy
from gfjax.dft.gaussian.settings import Recipe
from gfjax.runs.problems import check_quickly

# Python 3.14 remarks on the temporary chkfile that each of PySCF's objects leaves open.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
CARBON = "C GTH-PBE-q4\n2 2\n0.33847124 2 -8.80367398 1.33921085\n{}1\n0.30257575 1 9.62248665\n"
NLCC = CARBON.format("NLCC 1\n0.27 1 51.7\n")


@pytest.fixture
def mean_field(monkeypatch):
    """gaussian_problem as far as the PySCF object, which spares the integrals."""
    monkeypatch.setattr(Recipe, "build", lambda recipe: recipe.mean_field)
    return gfjax.gaussian_problem


@pytest.mark.parametrize("name", ["6-31G", "6-311++G(3df,3pd)", "3-21G v1.0", "my_basis"])
def test_a_cp2k_basis_may_have_any_name(name, mean_field):
    text = exchange.get_basis("6-31g", elements=[1], fmt="cp2k", header=False)
    ours = mean_field("H2", text.replace("H 6-31G", f"H {name}"), "hf").mol
    theirs = gto.M(atom=ours.atom, unit="bohr", basis="6-31g")
    np.testing.assert_allclose(ours.intor("int1e_kin"), theirs.intor("int1e_kin"), rtol=1e-6)


@pytest.mark.parametrize("form", ["cp2k", "turbomole"])
@pytest.mark.parametrize("name", ["lanl2dz", "def2-ecp", "def2-universal-jkfit", "def2-svp-rifit"])
def test_potentials_and_fitting_bases_are_read_as_the_exchange_writes_them(name, form):
    def summary(form):
        found = read_contents(exchange.get_basis(name, elements=[53, 54], fmt=form), form)
        exponents = {
            s: {(x[0], row[0]) for x in shells for row in x[1:]}
            for s, shells in found.shells.items()
        }
        return exponents, found.ecps

    assert summary(form) == summary("json")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"pseudo": {"C": NLCC}}, "of C .* core corrections are not supported"),
        # The default entry is the second, and the first must not stand in for it.
        ({"pseudo": {"C": CARBON.format("") + NLCC.replace("-q4", "-q4 GTH")}}, "NLCC"),
        ({"pseudo": "GTH-NLCC-PBE"}, "core corrections are not supported"),
        ({"pseudo": {"C": CARBON.format("LPOT 1\n0.27 1 1.7\n")}}, "LPOT block"),
        ({"pseudo": {"C": "C ALLELECTRON ALL\n4 2 0\n0.34 0\n"}}, "all electrons"),
        ({"ecp": CARBON.format("")}, "give it as pseudo"),
    ],
)
def test_a_gth_potential_is_refused_for_its_true_cause(keywords, message, mean_field):
    with pytest.raises(gfjax.InputError, match=message):
        mean_field("CH4", "sto-3g", **keywords)


def test_a_core_correction_of_another_element_does_no_harm(mean_field):
    text = NLCC.replace("C GTH", "Si GTH") + CARBON.format("")
    found = mean_field("CH4", "gth-szv", pseudo={"C": text}).mol._pseudo["C"]
    assert found[:4] == gto.basis.load_pseudo("gth-pbe", "C")[:4]


def test_pyscfs_even_tempered_fit_is_called_generated(mean_field):
    mf = mean_field("OH", {"O": "aug-pc-1", "H": "def2-svp"}, "b3lyp")
    ours = df.make_auxmol(mf.mol, copy.deepcopy(mf.with_df.auxbasis))
    theirs = df.make_auxmol(mf.mol)
    name = library.name_of(ours.basis, ours._basis)
    assert ours._basis == theirs._basis and name == "def2-svp-jkfit, generated"
    assert re.fullmatch("custom [0-9a-f]{8}", name.former)
    assert not check_quickly("OH", {"basis": "aug-pc-1"})  # or stored sweeps would be solved again


def test_lookups_swap_nothing_and_print_nothing(mean_field, monkeypatch, capfd):
    loud = gto.M(atom="He", basis="pc-0", verbose=4)
    mean_field("H2", "pcseg-0")  # some modules swap the filters as they are imported
    capfd.readouterr()
    for cached in (library.pyscf_ecp, library.from_exchange, library._named_shells):
        cached.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", None)
        patch.setattr(contextlib._RedirectStream, "__enter__", None)
        for basis in ("pc-0", "pcseg-0", "lanl2dz", "gth-szv", "6-31g*"):
            mean_field("HCl", basis)
        mean_field("HCl", "lanl2dz", pseudo="lanl2dz")
        warn_of_fitting(loud, None, False)
        for basis in ("nonesuch", [[0, [1.0, 0.0]]], [[0, [-1.0, 1.0]]], [[15, [1.0, 1.0]]]):
            with pytest.raises(gfjax.InputError):
                mean_field("H2", basis)
    assert capfd.readouterr() == ("", "")


def test_a_mole_with_gaps_is_built_in_silence_as_pyscf_builds_it(capfd):
    atom = "Cl1 0 0 0; H 0 0 1.3; ghost-Cl 0 0 4; X 0 0 6"
    mol = gto.Mole(atom=atom, basis={"cl": "lanl2dz"}, ecp="lanl2dz", verbose=0)
    ours = built_copy(mol)
    assert capfd.readouterr() == ("", "")
    mol.build()
    for name in ("basis", "ecp", "_basis", "_ecp"):
        assert getattr(ours, name) == getattr(mol, name)
    np.testing.assert_array_equal(scf.hf.get_hcore(ours), scf.hf.get_hcore(mol))
