"""Bases, potentials and fitting bases that go together, from names and from files."""

import functools
import pickle
import warnings

import basis_set_exchange as exchange
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import df, gto, scf

import gfjax
from gfjax._support.errors import spelling_hint
from gfjax.dft.gaussian.bases import atom, library
from gfjax.dft.gaussian.settings import Recipe
from gfjax.geometry.molecule import Molecule
from gfjax.runs.problems import check_quickly, make_problem, self_contained

pytestmark = pytest.mark.filterwarnings("error::gfjax.GfjaxWarning")
HYDROGEN = 'BASIS "ao basis"\nH S\n 4.5 1.0\nH S\n 0.7 1.0\nEND\n'
POTASSIUM = "ECP\nK nelec 10\nK ul\n2 5.0 -1.5\nK S\n2 4.9 45.0\nEND\n"
FORMATS = ("nwchem", "gaussian94", "orca", "json", "turbomole")


def pair(first, second, distance=3.0):
    return Molecule([first, second], [[0, 0, 0], [0, 0, distance]], [False, False])


@pytest.fixture
def mean_field(monkeypatch):
    """gaussian_problem as far as the PySCF object, which spares the integrals."""
    monkeypatch.setattr(Recipe, "build", lambda recipe: recipe.mean_field)
    return gfjax.gaussian_problem


def levels(mol):
    """Of the core Hamiltonian. They depend on the span of the basis, and not on its order."""
    with warnings.catch_warnings(action="ignore"):
        return scf.hf.eig(scf.hf.get_hcore(mol), mol.intor("int1e_ovlp"))[0]


@pytest.mark.parametrize(
    ("basis", "potential"),
    [("cc-pvdz", {}), ("def2-svp", {"ecp": "lanl2dz"}), ("gth-dzvp", {"pseudo": "gth-pbe"})],
)
def test_the_model_atom_has_pyscfs_core_hamiltonian(basis, potential):
    mol = gto.M(atom="Ar", basis=basis, verbose=0, **potential)
    model, shells = atom.atoms_of(mol)["Ar"]
    ours = [
        np.repeat(
            np.linalg.eigvalsh(model.hamiltonian(n, *atom._orthonormal(shells, n))), 2 * n + 1
        )
        for n in range(3)
    ]
    np.testing.assert_allclose(np.sort(np.concatenate(ours)), levels(mol), rtol=1e-4)


@pytest.mark.parametrize(("element", "basis"), [("Kr", "cc-pvdz"), ("Xe", "3-21g")])
def test_the_model_atom_foresees_a_fitting_error(element, basis):
    exact = scf.RHF(gto.M(atom=element, basis=basis, verbose=0)).run()
    fitted = exact.density_fit()
    error = fitted.energy_tot(exact.make_rdm1()) - exact.e_tot
    model, shells = atom.atoms_of(exact.mol)[element]
    foreseen = model.fitting_error(shells, fitted.with_df.auxmol._basis[element], exchange=True)
    assert foreseen == pytest.approx(abs(error), rel=0.02) and foreseen > 0.5


@pytest.mark.parametrize(
    ("element", "basis", "xc"),
    [
        ("I", "sto-3g", "hf"),
        ("Ag", "3-21g", "pbe"),
        ("Br", "6-31g*", "b3lyp"),
        ("Rb", "3-21g", "hf"),
        ("Au", "lanl2dz", "b3lyp"),
    ],
)
def test_the_default_fitting_basis_suits_every_element(element, basis, xc, mean_field):
    mf = mean_field(pair(element, "H"), basis, xc)
    exact = scf.RHF(mf.mol).run(conv_tol=1e-6)
    fitted = exact.density_fit(mf.with_df.auxbasis)
    assert fitted.energy_tot(exact.make_rdm1()) == pytest.approx(exact.e_tot, abs=5e-4)


def test_hydrogen_iodide_at_the_defaults():
    problem = gfjax.gaussian_problem(pair("I", "H", 3.04), "sto-3g", "hf")
    exact = scf.RHF(problem.origin.mean_field.mol).kernel()
    assert float(gfjax.solve(problem).energy) == pytest.approx(exact, abs=2e-4)
    assert problem.describe()["fitting_basis"] == "def2-svp-jkfit, generated"


def test_an_unsuitable_fitting_basis_is_used_with_a_warning(mean_field):
    with pytest.warns(gfjax.GfjaxWarning, match="does not suit the basis of I.* 28 Ha"):
        mf = mean_field(pair("I", "H"), "sto-3g", "hf", density_fit="def2-svp-jkfit")
    assert mf.with_df.auxbasis == "def2-svp-jkfit"
    with pytest.warns(gfjax.GfjaxWarning, match="does not suit the basis of I"):
        gfjax.from_pyscf(scf.RHF(mf.mol).density_fit())


@pytest.mark.parametrize(
    "basis", ["pob-tzvp-rev2", "minao", {"I": gto.basis.load("def2-svp", "I"), "H": "sto-3g"}]
)
def test_a_valence_basis_never_runs_all_electron(basis, mean_field):
    with pytest.raises(gfjax.InputError, match="inner electrons of I.*ecp"):
        mean_field(pair("I", "H"), basis)
    assert mean_field(pair("I", "H"), basis, ecp="def2-svp").mol.nelectron == 26


def test_a_light_valence_basis_is_told_by_its_numbers(mean_field):
    with pytest.raises(gfjax.InputError, match="inner electrons of C"):
        mean_field("CO", {"C": gto.basis.load("ccecp-cc-pv6z", "C"), "O": "sto-3g"})


@pytest.mark.parametrize(
    ("basis", "element", "core"),
    [("ma-def2-svp", "Yb", 28), ("def2-svp", "Ce", 28), ("def2-SV(P)", "Xe", 28), ("ano", "Hg", 0)],
)
def test_the_exchange_supplies_a_potential_that_pyscf_lacks(basis, element, core, mean_field):
    mol = mean_field(pair(element, "He"), basis, density_fit=False).mol
    assert mol.atom_nelec_core(0) == core


def test_a_damaged_copy_gives_way_to_the_exchanges(mean_field):
    """PySCF's STO-3G has no 3d shell for Y. The published one starts at 28.96238417."""
    shells = mean_field(pair("Y", "H"), "sto-3g", density_fit=False).mol._basis["Y"]
    assert max(shell[1][0] for shell in shells if shell[0] == 2) == pytest.approx(28.96238417)


def test_a_basis_for_a_larger_core_warns(mean_field):
    with pytest.warns(gfjax.GfjaxWarning, match="I lacks . functions for the 25 valence"):
        mean_field(pair("I", "H"), "lanl2dz", ecp="def2-svp")


def test_a_gth_basis_and_its_potential_agree(mean_field):
    name, lih = "DZVP-MOLOPT-PBE-GTH", pair("Li", "H")
    for suffix, pseudo, charge in [("", None, 3), ("", "gth-pbe-q1", 1), ("-q1", None, 1)]:
        chosen = {"Li": name + suffix, "H": name}
        mol = mean_field(lih, chosen, pseudo=pseudo and {"Li": pseudo}, density_fit=False).mol
        assert mol.atom_charge(0) == charge
        assert mol._basis["Li"] == gto.basis.load(f"{name}-q{charge}", "Li")
    with pytest.raises(gfjax.InputError, match="Li with 1 valence electrons.* has 3"):
        mean_field(lih, {"Li": name + "-q1", "H": name}, pseudo="gth-pbe")
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis=name, pseudo="gth-pbe", verbose=0)
    for basis in (name, mol._basis):
        with pytest.warns(gfjax.GfjaxWarning, match="Li .* for the 3 valence electrons"):
            mean_field(mol.build(basis=basis), density_fit=False)


@pytest.mark.parametrize(
    ("system", "basis", "functions"),
    [
        ("water", "ma-def2-SVP", 28),
        ("water", "def2-SV(P)", 18),
        ("water", "unc-def2-SV(P)", 32),
        ("CO", "def2-SV(P)@2s1p", 10),
        ("HCl", "6-311++G(2d,2p)", 45),
    ],
)
def test_names_mean_the_published_basis(system, basis, functions, mean_field):
    assert mean_field(system, basis).mol.nao == functions


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("b3lpy", "b3lyp"), ("DEF2_SVQ", "def2-svp"), ("cc-pvzd", "cc-pvdz"), ("cc-pvxz", None)]
    + [
        (name, None)
        for name in ("def2-sv(p)", "def2-sv", "def2-svpp", "x3lyp", "pbe1", "6-13g", "6-31g+")
    ],
)
def test_only_a_slip_of_the_fingers_gets_a_suggestion(typed, meant):
    known = (
        "b3lyp",
        "def2-svp",
        "def2-svpd",
        "cc-pvdz",
        "cc-pvtz",
        "pbe0",
        "pbe",
        "6-31g",
        "6-31g*",
    )
    assert spelling_hint(typed, known) == (f" Did you mean {meant!r}?" if meant else "")


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("name", "element"), [("def2-svp", "I"), ("6-31g*", "F"), ("lanl2dz", "Cl")]
)
def test_each_format_gives_the_basis_and_its_potential(form, name, element, mean_field, tmp_path):
    text = exchange.get_basis(
        name, elements=["H", element, "Au" if element != "F" else "C"], fmt=form
    )
    (tmp_path / "basis.txt").write_text(text, encoding="utf-16", newline="\r\n")
    ours = mean_field(pair(element, "H"), tmp_path / "basis.txt", density_fit=False).mol
    theirs = mean_field(pair(element, "H"), name, density_fit=False).mol
    assert ours.nelectron == theirs.nelectron
    np.testing.assert_allclose(levels(ours), levels(theirs), rtol=1e-5, atol=1e-5)


def test_orcas_own_blocks_and_cp2k(mean_field):
    orca = "%basis\nNewGTO H\nS 2\n1 4.5 0.3\n2 0.7 0.8\nL 1\n1 0.2 1 1\nend\nend\n"
    shells = [[0, [4.5, 0.3], [0.7, 0.8]], [0, [0.2, 1.0]], [1, [0.2, 1.0]]]
    assert mean_field("H2", orca).mol._basis["H"] == shells
    cp2k = "H MINE-GTH-q1\n1\n1 0 0 2 1\n4.5 0.3\n0.3 0.8\n"
    mol = mean_field("H2", cp2k).mol
    assert mol._basis["H"] == [[0, [4.5, 0.3], [0.3, 0.8]]] and "H" in mol._pseudo


def test_nwchem_text_is_read_to_the_same_numbers_as_in_pyscf(mean_field):
    """Stored runs know such a basis by a digest of those numbers."""
    text = "H S\n 4 1\n 5e-1 0.0\nH P\n 1.0D0 1.\nH SP\n 0.2 0.5 0.7\n"
    assert mean_field("H2", text).mol._basis == gto.format_basis({"H": text})
    mol = mean_field(pair("K", "Cl"), "6-31g", ecp=POTASSIUM).mol
    assert mol._ecp == {"K": gto.basis.parse_ecp(POTASSIUM, "K")}
    assert mol.atom_charges().tolist() == [9, 17]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"basis": HYDROGEN}, "lacks O"),
        ({"density_fit": HYDROGEN}, "fitting basis .* lacks O"),
        ({"basis": "nowhere.nw"}, "does not exist"),
        ({"basis": HYDROGEN * 2}, "several entries for H"),
        ({"basis": "H S\n 1/2 1.0\n"}, "not a row of plain numbers"),
        ({"basis": "H S\n -0.5 1.0\n"}, "not positive"),
        ({"basis": "H S\n 0.5 0.0\n"}, "shell is empty"),
        ({"basis": "$DATA\nHYDROGEN\nS 2\n1 0.5 1.0\n$END\n"}, "lacks row 2"),
        ({"basis": "cc-pvdz@9s"}, "cannot be cut"),
        ({"ecp": POTASSIUM}, "lacks H, O"),
        ({"ecp": "ECP\nO S\n2 1.0 9.0\nO nelec 2\nO ul\n2 1.0 -1.0\nEND\n"}, "nelec line"),
        ({"ecp": {"O": POTASSIUM}}, "lacks O"),
        ({"ecp": POTASSIUM.replace("K", "O")}, "cannot have a core of 10"),
        ({"pseudo": "H GTH-q1\n1\n0.2 2 -4.1 0.7\n0\n"}, "lacks O"),
    ],
)
def test_faulty_files_are_refused(keywords, message, mean_field):
    with pytest.raises(gfjax.InputError, match=message) as error:
        mean_field("water", **keywords)
    assert "\n" not in str(error.value)


def test_a_file_cut_short_warns(mean_field):
    with pytest.warns(gfjax.GfjaxWarning, match="cut short"):
        mean_field("H2", HYDROGEN.removesuffix("H S\n 0.7 1.0\nEND\n"))


def test_no_text_is_evaluated(mean_field, tmp_path, capsys):
    code = "0.5 (print('ran')or(1.0))"
    for text in (
        f"H S\n {code}\n",
        f"H X-GTH\n1\n1 0 0 1 1\n{code}\n",
        f"ECP\nH nelec 0\nH ul\n2 {code}\n",
    ):
        (path := tmp_path / "code").write_text(text)
        marked = (f"{path}@1s", f"{path}@", f"unc{path}", f"unc-unc{path}@1s")
        for given_as in (text, str(path), *marked, ["sto-3g", str(path)]):
            for key in ("basis", "density_fit", "ecp", "pseudo"):
                with pytest.raises(gfjax.InputError) as error:
                    mean_field("H2", **{key: given_as})
                assert "ran\n" not in capsys.readouterr().out, error.value
        with pytest.raises(gfjax.InputError):
            mean_field(gto.Mole(atom="H 0 0 0; H 0 0 1", basis=str(path)))


@functools.cache
def sodium(form):
    return exchange.get_basis("lanl2dz", elements=["Na"], fmt=form, header=False)


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_a_mutated_file_gives_shells_or_an_input_error(form, data):
    text = sodium(form)
    start = data.draw(st.integers(0, len(text)))
    end = start + data.draw(st.integers(0, 30))
    text = text[:start] + data.draw(st.text("0.-eE \nS*$/({", max_size=4)) + text[end:] + "\n"
    with warnings.catch_warnings(action="ignore"):
        try:
            shells = library.load_basis(text, "Na")
        except gfjax.InputError as error:
            assert "\n" not in str(error)
        else:
            assert all(row[0] > 0 and np.isfinite(row).all() for s in shells for row in s[1:])


def test_a_self_contained_table_needs_no_file(tmp_path):
    (path := tmp_path / "mine.nw").write_text(HYDROGEN)
    table = {"basis": {"H": str(path)}, "fitting_basis": "weigend", "xc": "hf"}
    before = make_problem("H2", table).describe()
    shipped = pickle.loads(pickle.dumps(self_contained(table)))
    path.unlink()
    problem = make_problem("H2", shipped)
    assert problem.describe() == before and before["basis"] == str(path).lower()
    mol = gfjax.to_pyscf(problem, gfjax.solve(problem)).mol.build()
    assert df.make_auxmol(mol).nao > mol.nao == 4


def test_the_quick_check_says_where_pyscfs_choice_is_corrected():
    assert check_quickly(pair("I", "H"), {"basis": "sto-3g", "xc": "hf"})
    assert not check_quickly(pair("I", "H"), {"basis": "def2-svp", "xc": "hf"})
    assert not check_quickly("water", {"basis": "6-31g*"})
