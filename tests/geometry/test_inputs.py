"""Other programs' inputs under any name: Z-matrices, boxes, point charges and true refusals."""

import contextlib
import warnings

import ase.collections
import numpy as np
import pytest
from ase import Atoms
from ase.geometry import cell_to_cellpar

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.geometry import load_frames, load_molecule
from gfjax.geometry.molecule import BOHR
from tests.geometry import writers

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

WATER = (("O", "H", "H"), np.array([[0, 0, 0], [0.757, 0.586, 0], [-0.757, 0.586, 0]]))
ROWS = writers.rows(*WATER)
ZMATRIX = "O\nH 1 r\nH 1 r 2 104.5\n"
SUFFIXES = ["in", "inp", "dat", "out", "log", "arc", "txt"]


@pytest.fixture
def load(tmp_path):
    def load(text, suffix="in", loader=load_molecule):
        (path := tmp_path / f"a.{suffix}").write_text(text)
        return loader(path)

    return load


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "text",
    [
        f"molecule {{\n{ZMATRIX}r = 0.96\nsymmetry c1\nno_reorient\n}}\n",
        f"  MOLECULE w{{\n0 1\n{ZMATRIX}\nr={0.96 / BOHR}\nunits bohr\n}}\n",
        f"geometry\n zmat\n{ZMATRIX}variables\nr 0.96\n end\nend\ntask scf\n",
        f"GEOMETRY\nZMT\n{ZMATRIX}CONSTANTS\nr = 0.96\nZEND\nEND\n",
        f"geometry units au\nzmatrix\n{ZMATRIX}variables\nr {0.96 / BOHR}\nend\nend\n",
    ],
)
def test_zmatrices(load, text, suffix):
    molecule = load(text, suffix)
    atoms = Atoms(molecule.symbols, molecule.positions * BOHR)
    assert molecule.symbols == WATER[0]
    assert atoms.get_distances(0, [1, 2]) == pytest.approx([0.96, 0.96])
    assert atoms.get_angle(1, 0, 2) == pytest.approx(104.5)


@pytest.mark.parametrize(
    ("block", "state"),  # as QCElemental 0.51, Psi4's own reader, has them
    [
        ("1 2\nO\nH 1 0.99\nH 1 0.99 2 109", (1, 1)),
        ("1 1\nLi 0 0 0\n--\n-1 1\nF 0 0 1.6", (0, 0)),
        ("0 2\nH 0 0 0\n--\n0 2\nF 0 0 1", (0, 2)),
        ("0 1\n--\n0 2\nH 0 0 0\n--\n0 2\nF 0 0 1", (0, 0)),
        ("0 1\n@H 0 0 0\n--\n-1 1\nF 0 0 1", (-1, 0)),
        ("H@2.014 0 0 0\n--\n-1 1\nF 0 0 1\n--\n@H 0 0 3", (-1, 1)),
    ],
)
def test_psi4_fragments_add_up(load, block, state):
    molecule = load(f"molecule {{\n{block}\n}}\n")
    assert (molecule.charge, molecule.spin) == state


def test_a_psi4_variable_that_changes_is_warned_of(load):
    with pytest.warns(GfjaxWarning, match="'r' in this Psi4 input is not followed"):
        load(f"molecule w {{\n{ZMATRIX}r = 0.96\n}}\nw.r = 1.1\n")


@pytest.mark.parametrize("suffix", [*SUFFIXES, "pwi"])
@pytest.mark.parametrize("style", [str, str.lower, str.upper, lambda t: t.replace("\n", "\n\t")])
def test_pw_inputs(load, suffix, style):
    text = "\n &System\nibrav=0, nat=3, ntyp=2\n/\nATOMIC_SPECIES\nO 16 O.upf\nH 1 H.upf\n"
    text += f"CELL_PARAMETERS bohr\n8 0 0\n0 9 0\n0 0 10\nATOMIC_POSITIONS angstrom\n{ROWS}"
    molecule = load(style(text), suffix)
    assert molecule.symbols == WATER[0]
    np.testing.assert_allclose(molecule.positions * BOHR, WATER[1], atol=1e-9)
    np.testing.assert_allclose(molecule.cell, np.diag([8, 9, 10]), atol=1e-6)


@pytest.mark.parametrize("suffix", ["arc", "xyz", "txyz", "xyz_2", "dat"])
@pytest.mark.parametrize("title", ["", " water in a box"])
@pytest.mark.parametrize("box", ["", "12.0 13.0 14.0 90.0 100.0 90.0\n"])
def test_tinker_archives(load, suffix, title, box):
    atoms = writers.tinker(("OW", "HW", "HW"), WATER[1], 0, 0).partition("\n")[2]
    _, molecule = load(2 * f"3{title}\n{box}{atoms}", suffix, load_frames)
    assert molecule.symbols == WATER[0]
    np.testing.assert_allclose(molecule.positions * BOHR, WATER[1], atol=1e-9)
    found = [] if molecule.cell is None else cell_to_cellpar(molecule.cell * BOHR)
    assert found == pytest.approx([float(field) for field in box.split()])


NWCHEM = f"geometry\n{ROWS}end\n"
GAUSSIAN = f"\n\ntitle\n\n0 1\n{ROWS}"
ORCA = f"* xyz 0 1\n{ROWS}"
PSI4 = writers.psi4(*WATER, 0, 0)
QCHEM = writers.qchem(*WATER, 0, 0)
AIMS = writers.rows(*WATER, "atom {1} {2} {3} {0}")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f"{NWCHEM}bq\n0 0 4 0.5\nend\ntask scf\n", 6),
        (f"  BQ field units au\n0 0 4 0.5\nEND\n{NWCHEM}", 1),
        (f"{NWCHEM}bq; 0 0 4 0.5; end\n", 6),
        (f"{NWCHEM}bq\n load charges.xyz\nend\n", 6),
        (f"#p hf Charge{GAUSSIAN}\n0.0 0.0 4.0 0.5\n\n", 1),
        (f"# hf\n nosymm charge=angstroms{GAUSSIAN}\n0.0 0.0 4.0 0.5\n\n", 2),
        (f"# hf{GAUSSIAN}Bq-Q-0.5 0.0 0.0 4.0\n\n", 9),
        (f"# hf{GAUSSIAN}Bq(Znuc=0.5) 0.0 0.0 4.0\n\n", 9),
        (f'% PointCharges "a.pc"\n{ORCA}*\n', 1),
        (f"{QCHEM}$External_Charges\n0 0 4 0.5\n$end\n", 10),
        (f"{PSI4}field.extern.addCharge(0.5, 0, 0, 4)\n", 8),
        (f"{PSI4}energy('scf', external_potentials=[[0.5, [0, 0, 4]]])\n", 8),
        (writers.turbomole(*WATER, 0, 0).replace("$end", "$point_charges\n0 0 4 0.5\n$end"), 6),
        (f"{AIMS}multipole 0 0 4 0 0.5\n", 4),
    ],
)
def test_point_charges_apart_from_the_atoms_are_warned_of(load, text, line):
    with pytest.warns(GfjaxWarning, match=f"Line {line}: The point charges .* are dropped"):
        assert load(text).symbols == WATER[0]


@pytest.mark.parametrize(
    "text",
    [
        f"geometry\n{ROWS}{row}\nend\n"
        for row in ("bq_a 0 0 4 charge 0.5", "BqH 0 0 4 CHARGE -1", "bq 0 0 4 0.5")
    ]
    + ["geometry\nzmatrix\nO\nH 1 0.96\nbq 1 3.0 2 90.0 charge 0.5\nend\nend\n"]
    + [f"{ORCA}{label} 0.5 0 0 4\n*\n" for label in ("Q", "q", "Na>")],
)
def test_point_charges_among_the_atoms_are_refused(load, text):
    with pytest.raises(InputError, match="sets a point charge"):
        load(text)


@pytest.mark.parametrize(
    "text",
    [
        f"geometry\n{ROWS}bq 0 0 4\nend\nbasis\nbq library H sto-3g\nend\n# bq\n",
        NWCHEM.replace("\nH", " mass 18\nH", 1),
        f"# hf nmr ! no charge{GAUSSIAN}Bq 0 0.0 0.0 4.0\n\n".replace("title", "no point charge"),
        f'# %pointcharges "a.pc"\n{ORCA}*\n',
        f"{PSI4}# field.extern.addCharge(0.5, 0, 0, 4)\n",
        f"3\npointcharges and external_potentials removed\n{ROWS}",
        AIMS,
    ],
)
def test_what_only_resembles_point_charges_is_quiet(load, text):
    assert load(text, "dat").symbols == WATER[0]


@pytest.mark.parametrize("suffix", [*SUFFIXES, "data", "json", "md"])
@pytest.mark.parametrize(
    "text",
    [
        "set basis cc-pvdz\nprint(1)\n",
        "Geometry to follow, from GAMESS\n",
        "kpoints 4 4 4\n0.5 1.0 2.0 3.0\n",
        "$rem\nmethod hf\n$end\n",
        "start water\ntask scf\n",
        " &system\n ibrav = 0\n /\n",
    ],
)
def test_a_file_without_atoms_is_told_so(load, text, suffix):
    with pytest.raises(InputError, match="no geometry") as refusal:
        load(text, suffix)
    assert "cannot read" not in str(refusal.value)


def test_a_damaged_file_is_still_blamed_on_its_own_format(load):
    with pytest.raises(InputError, match="cannot read this as aims"):
        load(AIMS + "atom 0 0\n")


def xyz(symbols, heights):
    return f"{len(heights)}\n\n" + writers.rows(symbols.split(), np.outer(heights, [0, 0, 1]))


@pytest.mark.parametrize(
    ("symbols", "heights"),
    [
        ("H H", [0, 1.057]),  # the cation
        ("H H H", [0, 0.93, 1.86]),  # the saddle of H + H2
        ("H H H H", [0, 1, 2, 3]),
        ("F F", [0, 1.92]),  # the anion
        ("Mg Mg", [0, 3.89]),
        ("Hg Hg", [0, 3.69]),
    ],
)
def test_long_bonds_that_would_be_too_short_in_bohr_are_quiet(load, symbols, heights):
    load(xyz(symbols, heights), "xyz")


def test_molecules_in_bohr_are_noticed_and_in_angstrom_are_not(load):
    small = Atoms("H2", [[0, 0, 0], [0, 0, 0.712]])  # HF/STO-3G
    for atoms in (small, *(atoms for atoms in ase.collections.g2 if len(atoms) > 1)):
        load(f"{len(atoms)}\n\n{writers.rows(atoms.symbols, atoms.positions)}", "xyz")
        with pytest.warns(GfjaxWarning, match="look like bohr"):
            load(f"{len(atoms)}\n\n{writers.rows(atoms.symbols, atoms.positions / BOHR)}", "xyz")


@pytest.mark.parametrize("form", writers.FORMS)
def test_no_reader_swaps_what_all_threads_share(load, monkeypatch, form):
    suffix, write = writers.FORMS[form]
    text = write(*WATER, 0, 0).replace(" A1 ", " ?1 ")  # a name that IOData would warn of
    load(text, suffix)  # SciPy swaps the filters once, as it is imported
    with monkeypatch.context() as patch:
        for swap in (warnings.catch_warnings, contextlib.redirect_stdout):
            patch.setattr(swap, "__enter__", lambda self: pytest.fail(f"{type(self)} is used"))
        assert load(text, suffix).symbols == WATER[0]
