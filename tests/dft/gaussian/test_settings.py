"""gaussian_problem's keywords, against the PySCF objects that a chemist would write by hand."""

import tracemalloc

import numpy as np
import pytest
from pyscf import df, dft, gto, scf
from pyscf.pbc import gto as pbc

import gfjax
from gfjax.dft.gaussian import settings
from gfjax.dft.gaussian.guess import guess_density
from gfjax.geometry.molecule import Molecule

pytestmark = pytest.mark.filterwarnings("error::gfjax.GfjaxWarning")
WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"


def chain(*labels):
    symbols = [label.removeprefix("ghost-") for label in labels]
    positions = [[0, 0, 3.0 * i] for i in range(len(labels))]
    return Molecule(symbols, positions, [label.startswith("ghost") for label in labels])


@pytest.fixture
def mean_field(monkeypatch):
    """gaussian_problem as far as the PySCF object, which spares the integrals."""
    monkeypatch.setattr(settings.Recipe, "build", lambda recipe: recipe.mean_field)
    return gfjax.gaussian_problem


@pytest.mark.parametrize(
    ("system", "keywords", "message"),
    [
        ("water", {"basis": "def2-svq"}, "no basis 'def2-svq'.*Did you mean"),
        ("water", {"basis": "6-31g(z)"}, "no basis"),
        ("water", {"basis": "autoaux"}, "no basis"),
        ("water", {"basis": 3}, "basis for H is 3"),
        ("water", {"basis": [[0, "a"]]}, "no basis"),
        ("water", {"basis": {"O": "sto-3g"}}, "basis for H is None"),
        ("water", {"basis": {"oxygen": "sto-3g"}}, "keys of the basis"),
        (chain("H", "I"), {"basis": "cc-pvdz"}, "'cc-pvdz' lacks I"),
        ("water", {"density_fit": "nonsense"}, "no fitting basis 'nonsense'"),
        ("water", {"density_fit": ""}, "fitting basis for H is ''"),
        ("water", {"density_fit": {"O": "weigend"}}, "fitting basis for H is None"),
        (chain("H", "I"), {"density_fit": "cc-pvdz-jkfit"}, "fitting basis .* lacks I"),
        ("water", {"ecp": "nonsense"}, "no ECP 'nonsense'"),
        ("water", {"ecp": "gth-pbe"}, "as pseudo"),
        ("water", {"ecp": {"O": "def2-svp"}}, "lacks O"),
        ("water", {"pseudo": "nonsense"}, "cannot load"),
        ("water", {"grid_level": 10}, "0 to 9"),
        ("water", {"grid_level": 2.5}, "whole number"),
        ("water", {"charge": 1}, "9 electrons"),
        ("water", {"spin": 12}, "does not fit"),
        ("water", {"charge": 10}, "leaves 0"),
        ("water", {"spin": 2, "unrestricted": False, "smearing": 0.01}, "ROHF"),
        (chain("He"), {"basis": "sto-3g", "spin": 2}, "too few"),
        (gto.Mole(atom=WATER, basis="nonsense"), {}, "cannot load"),
        (gto.Mole(atom=WATER, charge=1), {}, "9 electrons"),
        (pbc.Cell(atom=WATER, a=5 * np.eye(3)), {}, "not periodic"),
    ],
)
def test_bad_settings_give_one_line(system, keywords, message, capfd, recwarn):
    with pytest.raises(gfjax.InputError, match=message) as error:
        gfjax.gaussian_problem(system, **keywords)
    assert "\n" not in str(error.value)
    assert capfd.readouterr() == ("", "")
    assert {warning.category for warning in recwarn} <= {ResourceWarning}  # PySCF's open files


@pytest.mark.parametrize(
    "basis",
    [
        "6-31G*",
        "6-311++G(2d,p)",
        "unc-sto-3g",
        "cc-pvdz@2s1p",
        {"o": "cc-pvdz", 1: "sto-3g"},
        {"default": "6-31g", "H": [[0, [1.0, 1.0]]]},
    ],
)
def test_bases_mean_what_they_do_in_pyscf(basis, mean_field):
    mol = mean_field("water", basis, density_fit=False).mol
    reference = gto.M(atom=mol._atom, unit="bohr", basis=basis)
    np.testing.assert_array_equal(mol.intor("int1e_kin"), reference.intor("int1e_kin"))


# The core sizes are those that each family's potentials are published with.
@pytest.mark.parametrize(
    ("basis", "element", "core"),
    [
        ("def2-svp", "Kr", 0),
        ("def2-SVP", "Xe", 28),
        ("def2-mtzvp", "Xe", 28),
        ("unc-def2-svp", "Hg", 60),
        ("lanl2dz", "Ne", 0),
        ("lanl2dz", "Ar", 10),
        ("cc-pvdz-pp", "Xe", 28),
        ("aug-cc-pvdz-pp", "Zn", 10),
        ("ccecp-cc-pvdz", "Ar", 10),
        ("ccecp-he-cc-pvdz", "Ar", 2),
        ("bfd-vdz", "Ne", 2),
        ("stuttgart", "Xe", 46),
        ("stuttgart-rsc", "Zn", 10),
        ("sbkjc", "Ne", 2),
        ("qavg-vszps", "Ne", 2),
        ("gth-dzvp", "Ar", 10),
        ("DZVP-MOLOPT-SR-GTH", "Zn", 18),
        ("sto-3g", "Cd", 0),
        ("3-21g", "Xe", 0),
        ("dzp", "Xe", 0),
        ("cc-pvdz", "Zn", 0),
    ],
)
def test_core_potentials_come_with_their_basis(basis, element, core, mean_field, capfd):
    mf = mean_field(chain(element), basis, density_fit=False)
    assert mf.mol.atom_nelec_core(0) == core
    electrons = np.vdot(guess_density(mf), mf.get_ovlp())
    assert electrons == pytest.approx(gto.charge(element) - core, rel=0.03)
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("element", "basis", "pairs"), [("Ce", "crenbl", 2), ("Ar", "gth-szv", 4)])
def test_cores_that_trouble_pyscf_build_quietly(element, basis, pairs):
    problem = gfjax.gaussian_problem(chain(element), basis, "hf", density_fit=False)
    u = np.asarray(problem.initial_orbitals)
    np.testing.assert_allclose(u.T @ u, np.eye(pairs), atol=1e-12)


def test_a_named_potential_leaves_the_others_to_their_basis(mean_field):
    basis = {"default": "def2-svp", "Cl": "6-31g"}
    mol = mean_field(chain("Cl", "I"), basis, ecp={"Cl": "lanl2dz"}, density_fit=False).mol
    assert mol.atom_charges().tolist() == [7, 25]


@pytest.mark.parametrize(("xc", "table"), [("svwn", "pade"), ("pbe0", "pbe"), ("blyp", "blyp")])
def test_gth_potentials_follow_the_functional(xc, table, mean_field):
    mol = mean_field("water", "gth-szv", xc, density_fit=False).mol
    assert mol._pseudo["O"] == gto.basis.load_pseudo(f"gth-{table}", "O")


def test_a_valence_basis_without_a_potential_warns(mean_field):
    with pytest.warns(gfjax.GfjaxWarning, match="Xe has no core potential"):
        mean_field(gto.M(atom="Xe", basis="def2-svp", verbose=0))
    with pytest.warns(gfjax.GfjaxWarning, match="Xe has no core potential"):
        mean_field(chain("Xe"), ecp=False)
    with pytest.warns(gfjax.GfjaxWarning, match="Au has no core potential"):
        mean_field(gto.M(atom="Au", basis="cc-pvdz-pp-nr", spin=1, verbose=0), density_fit=False)
    with pytest.raises(gfjax.InputError, match="inner electrons of Au"):
        mean_field(chain("Au"), "cc-pvdz-pp-nr", spin=1, density_fit=False)  # PySCF lacks its ECP
    with pytest.warns(gfjax.GfjaxWarning, match="H has no basis functions"):
        mean_field(gto.Mole(atom=WATER, basis={"O": "sto-3g"}), density_fit=False)


@pytest.mark.parametrize("basis", ["def2-svp", "lanl2dz", {"I": "def2-svp", "default": "sto-3g"}])
def test_a_ghost_has_its_elements_functions_and_no_potential(basis, mean_field):
    mf = mean_field(chain("H", "I", "ghost-I"), basis)
    assert mf.mol.atom_charge(2) == 0 and set(mf.mol._ecpbas[:, gto.ATOM_OF]) == {1}
    _, real, ghost = np.diff(mf.mol.aoslice_by_atom()[:, 2:]).ravel()
    assert real == ghost
    assert df.make_auxmol(mf.mol, mf.with_df.auxbasis).atom_nshells(2) > 0


@pytest.mark.parametrize("xc", ["hf", "pbe", "b3lyp", "LDA,VWN"])
@pytest.mark.parametrize("basis", ["def2-svp", "6-31g*", {"O": "cc-pvdz", "H": "pc-0"}])
def test_the_fitting_basis_is_pyscfs(basis, xc, mean_field):
    mf = mean_field("water", basis, xc)
    mol = gto.M(atom=WATER, basis=basis, verbose=0)
    reference = (scf.RHF(mol) if xc == "hf" else dft.RKS(mol, xc=xc)).density_fit()
    ours, theirs = (df.make_auxmol(m.mol, m.with_df.auxbasis) for m in (mf, reference))
    assert ours._basis == theirs._basis


def test_a_default_fitting_basis_that_lacks_an_element_is_completed(capfd):
    problem = gfjax.gaussian_problem(chain("Li", "H"), "cc-pvdz", "hf")
    fitted = problem.origin.mean_field
    density = np.asarray(problem.orthonormalizer) @ np.asarray(problem.initial_orbitals)
    density = 2 * density @ density.T
    exact = scf.RHF(fitted.mol).energy_tot(density)
    assert fitted.energy_tot(density) == pytest.approx(exact, abs=1e-4)
    assert capfd.readouterr() == ("", "")


def test_grid_level(mean_field):
    assert [mean_field("h2", grid_level=level).grids.level for level in (0, 9)] == [0, 9]


def test_a_mole_keeps_its_settings_and_is_left_alone(mean_field, tmp_path, capfd):
    log = tmp_path / "log"
    log.write_text("earlier")
    atoms = WATER.replace("H", "H1", 1)
    basis = {"O": "6-31g*", "H": "sto-3g", "H1": "cc-pvdz"}
    given = {"atom": atoms, "basis": basis, "cart": True, "symmetry": True, "charge": 1}
    unbuilt = gto.Mole(**given, spin=None, verbose=4, output=str(log))
    built = gto.M(**given, spin=1, verbose=0)
    for mol in (unbuilt, built):
        mf = mean_field(mol, "def2-tzvp")
        assert mf.nelec == (5, 4) and mf.mol.nao == 15 + 5 + 1 and not mf.mol.symmetry
        assert mol.symmetry
    assert not unbuilt._built and log.read_text() == "earlier"
    assert capfd.readouterr() == ("", "")


def test_a_moles_nelectron_sets_the_charge():
    mol = gto.M(atom=WATER, verbose=0)
    mol.nelec = (5, 4)
    problem = gfjax.gaussian_problem(mol, xc="hf", density_fit=False)
    assert (problem.molecule.charge, problem.molecule.spin) == (1, 1)
    assert np.asarray(problem.initial_orbitals).any(axis=1).sum(axis=1).tolist() == [5, 4]


def test_too_large_a_job_is_refused_before_it_allocates(monkeypatch):
    monkeypatch.setenv("GFJAX_MAX_MEMORY_GB", "1000")
    tracemalloc.start()
    with pytest.raises(gfjax.InputError, match="1800 basis functions.*density fitting"):
        gfjax.gaussian_problem("c60", "cc-pvtz", density_fit=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1800**2  # not even the overlap matrix
