import gzip
import pickle

import ase.io
import numpy as np
import pytest
from ase import Atoms

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.geometry import load_frames, load_molecule
from gfjax.geometry.molecule import BOHR

pytestmark = pytest.mark.filterwarnings("error::gfjax.GfjaxWarning")

WATER = np.array([[0.01, 0.02, 0.12], [0.01, 0.78, -0.47], [0.01, -0.74, -0.47]])


def rows(labels=("O", "H", "H"), form="{} {:.4f} {:.4f} {:.4f}", positions=WATER):
    return "".join(form.format(s, *r) + "\n" for s, r in zip(labels, positions, strict=True))


def xyz(comment="water", body=None, count=3):
    return f"{count}\n{comment}\n{body or rows()}"


def molfile(symbols="OHH", positions=WATER, bonds=((1, 2, 1), (1, 3, 1)), marks="", tag="3D"):
    return (
        f"\n  program           {tag}\n\n{len(symbols):3}{len(bonds):3}  0  0999 V2000\n"
        + rows(symbols, "{1:10.4f}{2:10.4f}{3:10.4f} {0:3} 0  0  0  0  0  0", positions)
        + "".join("{:3}{:3}{:3}  0\n".format(*bond) for bond in bonds)
        + f"{marks}M  END\n"
    )


def hydroxyl(marks=""):
    return molfile("OH", WATER[:2], [(1, 2, 1)], marks)


def v3000(first="", count=3):
    atoms = rows(("7 O", "8 H", "9 H")).replace("\n", f" 0 -\n{first}\n", 1).splitlines()
    table = [f"COUNTS {count} 2 0 0 0", "BEGIN ATOM", *atoms, "END ATOM"]
    table += ["BEGIN BOND", "1 1 7 8", "2 1 7 9", "END BOND"]
    body = "".join(f"M  V30 {line}\n" for line in ["BEGIN CTAB", *table, "END CTAB"])
    return f"\n\n\n  0  0  0     0  0            999 V3000\n{body}M  END\n"


def pdb(names=(" O  ", " H1 ", "HG21"), end=""):
    return rows(names, "HETATM    1 {} HOH A   1    {:8.3f}{:8.3f}{:8.3f}  1.00  0.00" + end)


def gaussian(body, route="", state="0 1"):
    return f"%mem=1GB\n# hf/sto-3g {route}\n\ntitle\n\n{state}\n{body}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, suffix="xyz", loader=load_molecule, **options):
        path = tmp_path / f"sample.{suffix}"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return loader(path, **options)

    return load


def assert_water(molecule):
    assert molecule.symbols == ("O", "H", "H") and not any(molecule.ghosts)
    np.testing.assert_allclose(molecule.positions * BOHR, WATER, atol=1e-5)


IN_BOHR = rows(form="{} {:.8f} {:.8f} {:.8f}", positions=WATER / BOHR)
READ = {
    "plain": ("xyz", xyz()),
    "no final newline": ("xyz", xyz().rstrip()),
    "atomic numbers": ("xyz", xyz(body=rows("811"))),
    "labels": ("xyz", xyz(body=rows(("o1", "H_a", "D")))),
    "fortran": ("xyz", xyz(body=rows(form="{} {:E} {:E} {:E}").replace("E", "D"))),
    "qm9": ("xyz", xyz("gdb 3\t1.0", rows(form="{}\t{}*^0\t{}\t{}\t-0.3")) + "1.5 2.5\nO O\nI I\n"),
    "decimal commas": ("xyz", xyz().replace(".", ",")),
    "semicolons": ("xyz", xyz().replace(".", ",").replace(" ", ";")),
    "commas": ("xyz", xyz("water,,,", count="3,,,").replace(" ", ",")),
    "typography": ("xyz", xyz().replace("-", "\u2212").replace(" ", "\u00a0")),
    "extra columns": ("xyz", xyz(body=rows(form="{} {} {} {} 0.5 0.1 0.2 tag # note"))),
    "serial numbers": ("xyz", "3 water\n" + rows(("1 O", "2 H", "3 H"))),
    "nuclear charges": ("xyz", xyz(body=rows(("O 8.0", "H 1.0", "H 1.0")))),
    "blank lines": ("xyz", "\n" + xyz().replace("\n", "\n\n")),
    "title above": ("xyz", "My molecule\n" + xyz("")),
    "remarks above": ("xyz", "# a remark of some length\n" * 40 + xyz()),
    "column heading": ("xyz", xyz("water\nelement x y z")),
    "numeric comment": ("xyz", xyz("1 -76.4 0.1 0.2")),
    "energy unit": ("xyz", xyz("E = -76.4 a.u. (au), forces in hartree/bohr")),
    "unit after count": ("xyz", xyz("0 1 water", IN_BOHR, "3 au")),
    "unit in comment": ("xyz", xyz("water, units=bohr", IN_BOHR)),
    "unit in prose": ("xyz", xyz("coordinates in Bohr.", IN_BOHR)),
    "column order": ("xyz", xyz("Properties=pos:R:3:Z:I:1", rows("811", "{1} {2} {3} {0}"))),
    "utf-16": ("XYZ", xyz().replace("\n", "\r\n").encode("utf-16")),
    "gzip": ("xyz.gz", gzip.compress(xyz().encode())),
    "notepad": ("xyz.txt", xyz()),
    "no known extension": ("txt", xyz()),
    "v2000": ("mol", molfile()),
    "title stripped": ("sdf", molfile().lstrip() + "$$$$\n\n"),
    "columns lost": ("sdf", "\n".join("\t".join(x.split()) for x in molfile().split("\n"))),
    "molfile by content": ("dat", molfile()),
    "v3000": ("sdf", v3000()),
    "pdb": ("pdb", "CRYST1 1.0 1.0 1.0 90.0 90.0 90.0 P 1\nMODEL 1\n" + pdb() + "ENDMDL\nEND\n"),
    "gaussian": ("gjf", gaussian(rows(("O 0", "H -1", "H(Iso=2) 0")) + "\n1 2 1.0 3 1.0\n2\n3\n")),
    "gaussian bohr": ("com", gaussian(IN_BOHR, "Units=(AU,Deg)")),
}


@pytest.mark.parametrize(("suffix", "text"), READ.values(), ids=READ)
def test_forms_of_water(load, suffix, text):
    molecule = load(text, suffix)
    assert_water(molecule)
    assert (molecule.charge, molecule.spin, molecule.cell, molecule.name) == (0, 0, None, "sample")


WARNED = {
    "no comment": ("xyz", "3\n" + rows(), "Line 2: There is no comment"),
    "no header": ("xyz", rows(), "no atom count"),
    "footer": ("xyz", xyz() + "made by hand\n", "Line 6: The text after"),
    "open gaussian": ("gjf", gaussian(rows())[:-1], "Line 9: No blank line"),
    "open pdb": ("pdb", pdb(), "No END line"),
    "dummy": ("xyz", xyz(body=rows() + "X 1 1 1\n", count=4), "Left out 1 dummy"),
    "spin key": ("xyz", xyz("spin=1"), "only as a multiplicity"),
    "some hydrogens": ("mol", molfile(bonds=[(1, 2, 1)]), "Line 5: .* 1 missing hydrogens"),
}


@pytest.mark.parametrize(("suffix", "text", "message"), WARNED.values(), ids=WARNED)
def test_doubtful_forms_are_read_with_a_warning(load, suffix, text, message):
    with pytest.warns(GfjaxWarning, match=message):
        assert_water(load(text, suffix))


ZMATRIX = "O\nH 1 0.96\nH 1 0.96 2 104.5\n"
FLAT = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]
REFUSED = {
    "empty": ("xyz", " \n", "empty"),
    "too many lines": ("xyz", xyz() + "\n" * 500_000, "limit of 500,000 lines"),
    "prose": ("xyz", "Not found\n", "No atoms"),
    "zero count": ("xyz", "0\n\n", "Line 1: .*no atoms"),
    "count too large": ("xyz", xyz(count=4), "Line 1: The count is 4 but only 3"),
    "count too small": ("xyz", xyz(count=2), "Line 5: .* beyond the count"),
    "both header faults": ("xyz", "2\n" + rows(), "Line 2: .* either the comment or an atom"),
    "huge count": ("xyz", xyz(count=10**9), "Line 1: .* limit"),
    "short frame": ("xyz", xyz(count=4) + xyz(), "Line 1: The count is 4"),
    "short last frame": ("xyz", xyz() + "3\nnext\n", "Line 6: The count is 3 but only 0"),
    "cut line": ("xyz", xyz()[:-9], "Line 5: .* cut short"),
    "cut number": ("xyz", xyz()[:-4], "Line 5: .* inside the number '-0.4'"),
    "cut first row": ("xyz", "O 0.0\n" + rows(), "Line 1: .* cut short"),
    "element": ("xyz", xyz(body=rows(("O", "Hx", "H"))), "Line 4: Unknown element 'Hx'"),
    "first element": ("xyz", xyz(body=rows(("Oxygen", "H", "H"))), "Line 3: Unknown element"),
    "nan": ("xyz", xyz().replace("0.7800", "NaN"), "Line 4: 'NaN' is not a finite"),
    "overflow": ("xyz", xyz().replace("0.7800", "*****"), "Line 4: .* not a number"),
    "all commas": ("xyz", xyz().replace(".", ",").replace(" ", ","), "Line 3: The commas"),
    "mixed commas": ("xyz", xyz().replace("0.7800", "1,234"), "Line 4: .* mixes"),
    "flag column": ("xyz", xyz(body=rows(("O 0", "H 0", "H 0"))), "Line 3: .* extra column"),
    "duplicate": ("xyz", xyz(body=rows(positions=WATER[[0, 1, 1]])), r"2 \(H\) and 3 \(H\)"),
    "state": ("xyz", xyz("0 2"), "Line 2: .* do not fit"),
    "half charge": ("xyz", xyz("charge=0.5"), "Line 2: .* whole number"),
    "lattice": ("xyz", xyz('Lattice="5 0 0 0 5 0"'), "Line 2: Lattice has 6"),
    "columns": ("xyz", xyz("Properties=species:S:1:pos:R:3:q:R:1"), "Line 3: .* 4 of the 5"),
    "drawing": ("mol", molfile(positions=FLAT[:3], tag="2D"), "Line 2: .* 2D drawing"),
    "flat methane": ("mol", molfile("CHHHH", FLAT, [(1, i, 1) for i in range(2, 6)]), "2D"),
    "no hydrogens": ("mol", molfile("CO", WATER[1:], [(1, 2, 1)]), "Line 5: .* 4 missing hydro"),
    "cut molfile": ("mol", molfile()[:-7], "Line 9: .* cut short"),
    "mol count": ("mol", molfile().replace("  3  2", "  2  2"), "Line 4: The count is 2 but 3"),
    "v3000 count": ("mol", v3000(count=4), "Line 6: COUNTS gives 4"),
    "charge index": ("mol", hydroxyl("M  CHG  1   5  -1\n"), "Line 8: .* atom 5"),
    "variable": ("zmat", "O\nH 1 r\n", "Line 2: The variable 'r' has no value"),
    "forward": ("zmat", "O\nH 2 0.96\n", "Line 2: '2' does not name"),
    "cut row": ("zmat", ZMATRIX[:-6], "Line 3: .* needs 5"),
    "row cut to two": ("zmat", "O\nH 1 0.96\nH 1", "Line 3: .* cut short"),
    "distance": ("zmat", "O\nH 1 -0.96\n", "Line 2: The distance"),
    "collinear": ("zmat", "C\nC 1 1.2\nH 2 1 1 180\nH 1 1 2 120 3 90\n", "Line 4: .* on a line"),
    "split atoms": ("gjf", gaussian(rows().replace("\nH", "\n\nH")), "Line 9: A blank line"),
    "radians": ("gjf", gaussian(ZMATRIX, "units=rad"), "Line 2: .* radians"),
    "cut pdb": ("pdb", pdb()[:-15], "Line 3: .* columns"),
    "record name": ("pdb", pdb().replace("HETATM", "HETAM ", 1), "Line 1: .* like an atom"),
    "alternate": ("pdb", pdb().replace(" HOH", "BHOH"), "Line 1: .* alternate"),
    "damaged": ("cube", "a\nb\nc\n", "ASE cannot read this as cube"),
    "unknown": ("docx", "Dear colleague\n", "not recognised"),
    "pickle": ("pckl", pickle.dumps(Atoms("H")), "not recognised"),
    "old trajectory": ("traj", b"PickleTrajectory" + pickle.dumps({}), "ASE cannot read"),
}


@pytest.mark.parametrize(("suffix", "text", "message"), REFUSED.values(), ids=REFUSED)
def test_faults_are_named_in_one_line(load, suffix, text, message):
    with pytest.raises(InputError, match=f"sample.{suffix}: .*{message}") as caught:
        load(text, suffix)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("suffix", "text"), [("xyz", xyz()), ("mol", molfile()), ("mol", v3000())])
def test_no_truncation_gives_other_atoms(load, suffix, text):
    for length in range(len(text) - 2, 0, -1 - len(text) // 100):
        with pytest.raises(InputError):
            load(text[:length], suffix)


@pytest.mark.parametrize(
    ("suffix", "text", "charge", "spin"),
    [
        ("xyz", xyz("1 2"), 1, 1),
        ("xyz", xyz("charge=-1 mult=2"), -1, 1),
        ("xyz", xyz("Charge = +1, Spin multiplicity: 4."), 1, 3),
        ("xyz", xyz("cation with charge 1 and multiplicity 2"), 1, 1),
        ("xyz", xyz('total_charge="2.0" spin=2'), 2, 2),
        ("mol", molfile(marks="M  CHG  1   1   1\nM  RAD  1   1   2\n"), 1, 1),
        ("sdf", molfile() + "> <CHARGE>\n1\n\n> <Multiplicity>\n2\n\n$$$$\n", 1, 1),
        ("mol", v3000("CHG=1 RAD=2"), 1, 1),
        ("zmat", "cation\n1 2\n" + ZMATRIX, 1, 1),
        ("gjf", gaussian(ZMATRIX, state="-1,2"), -1, 1),
    ],
)
def test_stated_charge_and_spin_hold(load, suffix, text, charge, spin):
    for options in ({}, {"charge": charge, "spin": spin}):
        molecule = load(text, suffix, **options)
        assert (molecule.charge, molecule.spin) == (charge, spin)
    with pytest.raises(InputError, match=f"states charge {charge}, but charge 0"):
        load(text, suffix, charge=0)
    with pytest.raises(InputError, match=f"states multiplicity {spin + 1}"):
        load(text, suffix, spin=spin + 2)


def test_charges_on_atoms(load):
    in_atom_block = hydroxyl().replace("O   0  0", "O   0  5")
    assert load(in_atom_block, "mol").charge == -1
    superseded = load(in_atom_block.replace("M  END", "M  RAD  1   1   2\nM  END"), "mol")
    assert (superseded.charge, superseded.spin) == (0, 1)
    assert load(molfile(), "mol", charge=1).charge == 1
    assert load(pdb().replace("0.00\n", "0.00           O1-\n", 1) + "END", "pdb").charge == -1


def test_counts_that_run_together(load):
    positions = np.concatenate([WATER + [3 * i, 0, 0] for i in range(60)])
    bonds = [(3 * i + 1, 3 * i + j, 1) for i in range(60) for j in (2, 3)]
    molecule = load(molfile("OHH" * 60, positions, bonds), "sdf")
    np.testing.assert_allclose(molecule.positions * BOHR, positions, atol=1e-9)


@pytest.mark.parametrize(
    "label", ["@He", "Gh(He)", "ghost-He", "GHOST_HE1", "X-He", "He-Bq", "He:"]
)
def test_ghosts(load, label):
    molecule = load(xyz(body=rows() + f"{label} 3 0 0\nXe 0 5 0\n", count=5))
    assert molecule.symbols[3:] == ("He", "Xe") and molecule.ghosts[3:] == (True, False)


def test_units(load):
    text = xyz(body=IN_BOHR)
    assert_water(load(text, unit="Bohr"))
    with pytest.warns(GfjaxWarning, match="look like bohr"):
        unconverted = load(text)
    np.testing.assert_array_equal(unconverted.positions, load(text, unit="angstrom").positions)
    with pytest.warns(GfjaxWarning, match="far too short"):
        load(xyz(), unit="bohr")
    with pytest.raises(InputError, match="in bohr, not angstrom"):
        load(xyz("bohr", IN_BOHR), unit="angstrom")
    with pytest.raises(InputError, match="The unit is 'nm'"):
        load(text, unit="nm")


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("xyz", xyz() + "\n" + xyz("2", rows(positions=1.7 * WATER))),
        ("sdf", molfile() + "$$$$\n" + molfile(positions=1.7 * WATER) + "$$$$\n"),
    ],
)
def test_frames(load, suffix, text):
    with pytest.warns(GfjaxWarning, match="first of 2 frames"):
        assert_water(load(text, suffix))
    assert_water(load(text, suffix, frame=0))
    first, last = load(text, suffix, load_frames)
    np.testing.assert_allclose(last.positions, 1.7 * first.positions)
    chosen = load(text, suffix, frame=-1, unit="angstrom")
    np.testing.assert_array_equal(chosen.positions, last.positions)
    with pytest.raises(InputError, match="no frame 2; choose one from 0 to 1"):
        load(text, suffix, frame=2)


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("zmat", "O\nO 1 1.45\nH 1 0.97 2 100\nH 2 0.97 1 101 3 -115\n"),
        ("zmat", "O\nO,1,1.45\nH,1,0.97,2,100.\nH,2,0.97,1,101.,3,-115.,0\n"),
        ("txt", "H2O2\nO1\nO2 O1 1,45\nH O1 r O2 100\nH O2 R O1 101 3 -d\n\nr 0,97\nd=115\n"),
        ("gjf", gaussian("O\nO 1 b\nH 1 r 2 100.\nH 2 r 1 101. 3 d\n\nb 1.45\nr=.97\n\nd -115.\n")),
    ],
)
def test_zmatrix_has_its_lengths_angles_and_signed_dihedral(load, suffix, text):
    molecule = load(text, suffix)
    atoms = Atoms(molecule.symbols, molecule.positions * BOHR)
    lengths = [atoms.get_distance(*pair) for pair in [(0, 1), (0, 2), (1, 3)]]
    angles = [atoms.get_angle(2, 0, 1), atoms.get_angle(3, 1, 0), atoms.get_dihedral(3, 1, 0, 2)]
    np.testing.assert_allclose(lengths + angles, [1.45, 0.97, 0.97, 100, 101, 360 - 115])


@pytest.mark.parametrize(
    "text", ["C\nX 1 1.\nS 1 1.56 2 90\nO 1 1.16 2 90 3 180\n", "C\nS 1 1.56\nO 1 1.16 2 180\n"]
)
def test_linear_zmatrix(load, text):
    molecule = load(text, "zmat")
    assert molecule.symbols == ("C", "S", "O")
    assert np.linalg.norm(np.diff(molecule.positions[1:], axis=0)) * BOHR == pytest.approx(2.72)


@pytest.mark.parametrize(
    "name", ["a.extxyz", "POSCAR", "a.traj", "postgres@1.json", "mysql.db", "a@0.cif", "a.pdb"]
)
def test_files_that_ase_writes(tmp_path, monkeypatch, name):
    atoms = Atoms("OHH", WATER + 2, cell=[[5, 0, 0], [1, 6, 0], [0, 0, 7]], pbc=True)
    plain = tmp_path / name.replace("@", "")
    ase.io.write(plain, atoms)
    plain.rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    molecule = load_molecule(name)
    assert molecule.symbols == ("O", "H", "H")
    np.testing.assert_allclose(molecule.positions * BOHR, atoms.positions, atol=2e-3)
    np.testing.assert_allclose(molecule.cell * BOHR, atoms.cell, atol=2e-3)


def test_extended_xyz_moments_are_defaults(tmp_path):
    ase.io.write(tmp_path / "a.xyz", Atoms("OHH", WATER, magmoms=[1, 0, 0], charges=[0, 0.5, 0.5]))
    molecule = load_molecule(tmp_path / "a.xyz")
    assert (molecule.charge, molecule.spin) == (1, 1)
    assert load_molecule(tmp_path / "a.xyz", spin=3).spin == 3


def test_a_format_whose_charge_ase_drops_says_so(tmp_path):
    state = {"tot_charge": 1, "tot_magnetization": 1}
    atoms, files = Atoms("OHH", WATER, cell=[9, 9, 9]), {"O": "O.upf", "H": "H.upf"}
    ase.io.write(path := tmp_path / "a.pwi", atoms, input_data=state, pseudopotentials=files)
    with pytest.warns(GfjaxWarning, match="Charge and spin are not read"):
        load_molecule(path)
    with pytest.warns(GfjaxWarning, match="The spin is not read from 'tot_magnetization = 1'"):
        load_molecule(path, charge=1)
    assert load_molecule(path, charge=1, spin=1).charge == 1


def test_partial_occupancy_is_refused(load):
    cell = "".join(f"_cell_length_{x} 5\n" for x in "abc")
    cell += "".join(f"_cell_angle_{x} 90\n" for x in ("alpha", "beta", "gamma"))
    names = ("type_symbol", "label", "fract_x", "fract_y", "fract_z", "occupancy")
    loop = "".join(f"_atom_site_{name}\n" for name in names)
    with pytest.raises(InputError, match="partly occupied"):
        load(f"data_a\n{cell}_symmetry_Int_Tables_number 1\nloop_\n{loop}Na Na1 0 0 0 0.5\n", "cif")
