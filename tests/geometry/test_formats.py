"""Other programs' files: elements from names, stated charge and spin, cells and hydrogens."""

import json
import sys

import ase.build
import ase.io
import numpy as np
import pytest
from ase.spacegroup import crystal

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.geometry import load_frames, load_molecule
from gfjax.geometry.bonds import cell_doubt, hydrogen_doubt
from gfjax.geometry.molecule import BOHR
from tests.geometry import writers
from tests.geometry.writers import rows

pytestmark = pytest.mark.filterwarnings("error::gfjax.GfjaxWarning")

AMIDOGEN = (("N", "H", "H"), np.array([[0, 0, 0.14], [0, 0.8, -0.5], [0, -0.8, -0.5]]))
ROWS = rows(*AMIDOGEN)


@pytest.fixture
def load(tmp_path):
    def load(text, suffix="xyz", loader=load_molecule, **options):
        (path := tmp_path / f"a.{suffix}").write_text(text)
        return loader(path, **options)

    return load


def g2(name):
    atoms = ase.build.molecule(name)
    return tuple(atoms.symbols), atoms.positions


@pytest.mark.parametrize("form", ["pdb names", "gro", "tinker", "mol2", "cif labels"])
@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("CH3Cl", "CA CL1 HG HE HO1"),
        ("CH3Cl", "c3 cl h1 hc ho"),
        ("CH3OH", "CD OS HB HO HF1 HG2"),
        ("H3CNH2", "CE NA HE HS HN1 HN2 HG"),
        ("HOCl", "OH HO Cl1"),
    ],
)
def test_elements_follow_from_names_and_bond_lengths(load, form, name, names):
    symbols, positions = g2(name)
    suffix, write = writers.FORMS[form]
    assert load(write(names.split(), positions, 0, 0), suffix).symbols == symbols


@pytest.mark.parametrize(
    ("names", "distance", "guess"), [("SI O", 1.51, "SI as Si"), ("SOD F", 3.5, "SOD as S")]
)
def test_a_doubtful_name_is_warned_of(load, names, distance, guess):
    text = writers.gro(names.split(), np.array([[0, 0, 0], [0, 0, distance]]), 0, 0)
    with pytest.warns(GfjaxWarning, match=f"guessed from atom names .{guess}"):
        assert "atom names" in load(text, "gro").sources["formula"]


@pytest.mark.parametrize(
    "tail", ["          CL", "           Cl", "         CL", "           C", "      U"]
)
def test_pdb_element_columns(load, tail):
    lines = writers.pdb_names(["C1", "CL1", "H1", "H2", "H3"], g2("CH3Cl")[1], 0, 0).split("\n")
    lines[1] += tail
    assert load("\n".join(lines), "pdb").formula == "CH3Cl"


def test_names_in_plain_xyz_are_symbols_but_doubted(load):
    with pytest.warns(GfjaxWarning, match="'CA' is read as the element Ca"):
        load("2\n\nCA 0 0 0\nC 0 0 1.53\n")
    assert load("2\n\nSI 0 0 0\nO 0 0 1.51\n").formula == "OSi"
    with pytest.warns(GfjaxWarning, match="looks like atom types"):
        load("3\n\n" + rows("122", AMIDOGEN[1]))


@pytest.mark.parametrize(
    "comment",
    [
        "charge 1 spin 2",
        '"1 3"',
        "Total charge: +1; Number of unpaired electrons: 2",
        "charge=1, unpaired electrons 2",
    ],
)
def test_state_in_words_is_read(load, comment):
    molecule = load(f"3\n{comment}\n{ROWS}")
    assert (molecule.charge, molecule.spin) == (1, 2)


@pytest.mark.parametrize(
    ("what", "comment"),
    [("charge", text) for text in ("NH2+", "q=+1", "the cation", "netCharge: 1", "NH2 1 1")]
    + [("spin", text) for text in ("triplet", "S = 1/2", "2S+1=3", "M=3", "spin 1/2", "a (0, 2)")]
    + [("spin", text) for text in ("multiplicity=triplet", "2 unpaired", "magmom=1.98")],
)
def test_any_other_mention_warns_until_its_own_option_is_given(load, what, comment):
    text, other = f"3\n{comment}\n{ROWS}", "spin" if what == "charge" else "charge"
    with pytest.warns(GfjaxWarning, match=f"The {what} is not read"):
        load(text, **{other: 0})
    assert getattr(load(text, **{what: 1}), what) == 1


@pytest.mark.parametrize(
    "comment",
    ["singlet, neutral", "B3LYP/6-31+G* - step 4", "magmom=-1.2e-05", "a=5.1 c=5.43", "chg 0"],
)
def test_harmless_comments_are_quiet(load, comment):
    assert load(f"3\n{comment}\n{ROWS}").charge == 0


def test_state_in_other_places_is_warned_of(load):
    columns = "3\nProperties=species:S:1:pos:R:3:magmoms:R:1\n" + ROWS.replace("\n", " 0.33\n")
    item = writers.molfile(*AMIDOGEN, 0, 0) + ">  <NET CHARGE (e)>  (1)\n0\n\n> <q_charge> (1)\n"
    remark = "REMARK total charge = 1\n" + writers.pdb(*AMIDOGEN, 0, 0)
    for text, suffix in [(columns, "xyz"), (item + "-1\n", "sdf"), (remark, "pdb")]:
        with pytest.warns(GfjaxWarning, match="is not read from"):
            load(text, suffix)
    load(item + "0\n", "sdf")


@pytest.mark.parametrize("comment", ["Cell: 9 9 9", " 9.00 9.00 9.00 90.00 90.00 120.00"])
def test_a_cell_in_another_form_is_warned_of(load, comment):
    with pytest.warns(GfjaxWarning, match="seems to give a cell"):
        load(f"3\n{comment}\n{ROWS}")


@pytest.mark.parametrize("unit", [" units\u00a0au", " bohr", "\nunits au", " a units atomic print"])
def test_nwchem_units(load, unit):
    text = f"geometry{unit}\n{rows(AMIDOGEN[0], AMIDOGEN[1] / BOHR)}end\n"
    np.testing.assert_allclose(load(text, "nw").positions * BOHR, AMIDOGEN[1], atol=1e-6)


def test_files_beside_the_geometry(load, tmp_path):
    (tmp_path / ".CHRG").write_text(" +1\n")
    (tmp_path / ".UHF").write_text("2\r\n")
    molecule = load(f"3\n\n{ROWS}")
    assert (molecule.charge, molecule.spin) == (1, 2)
    assert molecule.sources["spin"] == "the .UHF file beside it"
    assert load(f"3\n\n{ROWS}", charge=-1).spin == 2
    assert load(f"3\n\n{ROWS}", spin=0).spin == 0
    with pytest.warns(GfjaxWarning, match="spin 2 in the .UHF file beside it is ignored"):
        assert load(f"3\n1 1\n{ROWS}").spin == 0
    (tmp_path / "a.UHF").write_text("two\n")
    with pytest.warns(GfjaxWarning, match="spin is not read from the a.UHF file"):
        load(f"3\n\n{ROWS}")


def test_gaussian_decorations(load):
    def job(route, *bodies):
        return f"# {route}\n\n" + "".join(f"title\n\n1 3\n{body}\n" for body in bodies)

    named = ROWS.replace("H ", "H(PDBName=H,ResName=LIG,ResNum=1) ")
    assert load(job("hf", named), "gjf").formula == "H2N"
    with pytest.warns(GfjaxWarning, match="ONIOM layers are ignored"):
        layered = load(job("oniom(hf:uff)", ROWS.replace("\n", " L H 1\n")), "gjf")
    np.testing.assert_allclose(layered.positions * BOHR, AMIDOGEN[1])
    product = rows(AMIDOGEN[0], 1.1 * AMIDOGEN[1])
    first, second = load(job("opt=qst2", ROWS, product), "gjf", load_frames)
    np.testing.assert_allclose(second.positions, 1.1 * first.positions)


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("inp", f"! HF\n*xyz 1 3\n{ROWS}He: 3.0 0.0 0.0 # a ghost\n*\n"),
        ("in", f"$molecule\n1 3\n--\n1 3\n{ROWS}--\n0 1\n@He 3.0 0.0 0.0\n$end\n"),
        ("dat", f"molecule a {{\n1 3\n{ROWS}--\nGh(He) 3.0 0.0 0.0\nno_com\n}}\n"),
    ],
)
def test_fragments_and_ghosts_in_inputs(load, suffix, text):
    molecule = load(text, suffix)
    assert (molecule.charge, molecule.spin, molecule.ghosts) == (1, 2, (False,) * 3 + (True,))


def test_molden_and_fchk(load, tmp_path):
    import iodata
    from pyscf import gto, scf
    from pyscf.tools import molden

    atoms = [*zip(*AMIDOGEN, strict=True), ("ghost-He", (3, 0, 0))]
    molden.from_scf(scf.UHF(gto.M(atom=atoms, charge=1, spin=2)).run(), tmp_path / "a.molden")
    with pytest.warns(GfjaxWarning, match="Charge and spin are not read from the occupations"):
        molecule = load_molecule(tmp_path / "a.molden")
    assert (molecule.symbols[3], molecule.ghosts[3]) == ("He", True)
    np.testing.assert_allclose(molecule.positions[:3] * BOHR, AMIDOGEN[1], atol=1e-8)
    molden.from_scf(scf.UHF(gto.M(atom=atoms[:3], charge=1, spin=2)).run(), tmp_path / "a.molden")
    iodata.dump_one(iodata.load_one(tmp_path / "a.molden"), str(tmp_path / "a.fchk"))
    molecule = load_molecule(tmp_path / "a.fchk")
    assert (molecule.formula, molecule.charge, molecule.spin) == ("H2N", 1, 2)


FLAGGED = rows(*AMIDOGEN, "{} {:.4f} 1 {:.4f} 0 {:.4f} 1")
REFUSED = [
    ("mop", f"PM7\n\n\n{FLAGGED}", "MOPAC"),
    ("dat", f"PM7\n\n\n{FLAGGED}", "MOPAC"),
    ("xyz", f"3\n\n{FLAGGED}", "optimisation flags"),
    ("xyz", "3\nAtoms. Timestep: 0\n" + rows("311", AMIDOGEN[1]), "LAMMPS"),
    ("coord", "$coord\n0 0 0 h\n$periodic 3\n$cell\n5 5 5 90 90 90\n$end\n", "Periodic Turbomole"),
    ("inp", "! HF\n* xyzfile 0 1 a.xyz\n", "ORCA"),
    ("inp", "! HF\n* int 0 1\nH 0 0 0 0.0 0.0 0.0\n*\n", "ORCA"),
    ("inp", f"! HF\n* xyz 0 2\n{ROWS}", "ORCA"),
    ("in", "$molecule\nread\n$end\n", "Q-Chem"),
    ("out", f" Welcome to Q-Chem\n$molecule\n0 2\n{ROWS}$end\n", "Q-Chem output"),
    ("in", "molecule {\npubchem:water\n}\n", "Psi4"),
    ("in", "molecule {\nO\nH 1 r\n}\n", "Psi4 input: Line 3: The variable 'r'"),
    ("nw", f"geometry\n{ROWS}symmetry c2v\nend\n", "NWChem's 'symmetry'"),
    ("nw", f"geometry units nm\n{ROWS}end\n", "NWChem's unit"),
    ("com", f"geometry={{\n{ROWS}}}\n", "Molpro"),
    ("mol", "BASIS\nSTO-3G\n\n\nAtomtypes=1\n", "Dalton"),
    ("inp", f"&FORCE_EVAL\n&COORD\n{ROWS}&END\n", "CP2K"),
    ("inp", " $CONTRL UNITS=BOHR $END\n", "GAMESS"),
    ("smi", "CCO\n", "SMILES"),
    ("xyz", "version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ("pdb", "<!DOCTYPE html>\n", "web page"),
    ("in", "hello\n", "format is not recognised"),
    ("gro", writers.gro(*AMIDOGEN, 0, 0).rsplit("\n", 2)[0], "count is 3"),
    ("mol2", writers.mol2(*AMIDOGEN, 0, 0).replace("\n3 0", "\n2 0"), "mol2 count"),
    ("cif", writers.mmcif(*AMIDOGEN, 0, 0).replace("asym", "other"), "mmCIF lacks a column"),
    ("cif", writers.cif(*AMIDOGEN, 0, 0)[:-5], "cut short"),
    ("json", json.dumps({"symbols": ["H"], "geometry": [0, 0]}), "QCSchema"),
]


@pytest.mark.parametrize(("suffix", "text", "name"), REFUSED, ids=[row[2] for row in REFUSED])
def test_refusals_name_the_format(load, suffix, text, name):
    with pytest.raises(InputError, match=name):
        load(text, suffix)


@pytest.mark.parametrize(
    ("form", "module", "name"),
    [("mol2", "iodata", "mol2"), ("mmcif", "gemmi", "mmCIF")],
)
def test_without_the_extra(load, monkeypatch, form, module, name):
    suffix, write = writers.FORMS[form]
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"{name}.*pip install 'gfjax\[formats\]'"):
        load(write(*AMIDOGEN, 0, 0), suffix)


@pytest.mark.parametrize("form", ["pdb", "gro", "mol2", "cif labels"])
@pytest.mark.parametrize("name", ["CH3OH", "C6H6", "CH3COOH"])
def test_missing_hydrogens(load, form, name):
    symbols, positions = g2(name)
    suffix, write = writers.FORMS[form]
    load(write(symbols, positions, 0, 0), suffix)
    with pytest.warns(GfjaxWarning, match="Hydrogens seem to be missing"):
        load(write(symbols[:-1], positions[:-1], 0, 0), suffix)


def test_no_closed_shell_molecule_seems_to_lack_hydrogens():
    for name in [*ase.collections.g2.names, "c60", "aspirin"]:
        molecule = load_molecule(name)
        if molecule.spin == 0 and name not in ("CH2_s1A1d", "CS"):
            assert hydrogen_doubt(molecule) is None, name


def test_hydrogens_in_the_formula_of_a_cif(load):
    symbols, positions = g2("H2O")
    text = writers.cif(symbols[:2], positions[:2], 0, 0) + "_chemical_formula_sum 'H2 O'\n"
    with pytest.warns(GfjaxWarning, match="implies 2, but the atoms include 1"):
        load(text, "cif")


def test_a_cut_molecule_is_noticed(load):
    whole = load(writers.cif(*AMIDOGEN, 0, 0), "cif")
    assert cell_doubt(whole) is None
    atoms = ase.Atoms(whole.symbols, whole.positions * BOHR, cell=whole.cell * BOHR, pbc=True)
    atoms.wrap()
    assert "cuts the bonds of 3 atoms" in cell_doubt(load_molecule(atoms))


@pytest.mark.parametrize(
    "symmetry",
    [
        "_symmetry_space_group_name_H-M 'P 21/c'\n",
        "_symmetry_space_group_name_H-M 'unheard of'\n_symmetry_cell_setting monoclinic\nloop_\n"
        "_symmetry_equiv_pos_as_xyz\nx,y,z\n-x,y+1/2,-z+1/2\n-x,-y,-z\nx,-y+1/2,z+1/2\n",
    ],
)
def test_space_groups_expand_as_in_ase(load, symmetry):
    sites = np.array([[0.1, 0.2, 0.3], [0, 0, 0], [0.9, 0.8, 0.7]])  # the third repeats the first
    text = writers.cif(("Na", "CL", "Na"), writers.BOX * sites, 0, 0) + symmetry
    molecule = load(text, "cif")
    expected = crystal(["Na", "Cl"], sites[:2], spacegroup=14, cell=[writers.BOX] * 3)
    assert molecule.symbols == tuple(expected.symbols)
    found = sorted(np.round(molecule.positions * BOHR, 6).tolist())
    np.testing.assert_allclose(found, sorted(expected.positions.round(6).tolist()), atol=1e-6)


def test_large_cifs(load):
    positions = 2.2 * np.indices((17, 17, 18)).reshape(3, -1).T + [0.3, 0.5, 0.7]
    text = writers.cif(["Li"] * len(positions), positions, 0, 0)
    assert len(load(text, "cif").symbols) == 5202
    with pytest.raises(InputError, match="over the limit"):
        load(text + "_symmetry_Int_Tables_number 225\n", "cif")


def test_periodic_nwchem(tmp_path):
    atoms = ase.Atoms(*AMIDOGEN, cell=[5, 6, 7], pbc=True)
    ase.io.write(tmp_path / "a.nwi", atoms)
    np.testing.assert_allclose(load_molecule(tmp_path / "a.nwi").cell * BOHR, atoms.cell)
