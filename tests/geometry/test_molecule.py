import itertools

import jax
import numpy as np
import pytest

from gfjax._support.errors import InputError
from gfjax.geometry.molecule import BOHR, MAX_ATOMS, Molecule, electrons_by_spin

PAIR = [[0, 0, 0], [0, 0, 1.4]]


def hydrogens(positions, **options):
    count = len(positions)
    return Molecule(("H",) * count, positions, options.pop("ghosts", (False,) * count), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hydrogens([]), "no atoms"),
        (lambda: hydrogens(np.zeros((MAX_ATOMS + 1, 3))), "limit of 10,000"),
        (lambda: Molecule(("H", "Qq"), PAIR, (False, False)), "Atom 2 .* unknown element 'Qq'"),
        (lambda: hydrogens(PAIR, ghosts=(True, True)), "only ghost"),
        (lambda: hydrogens([[0, 0], [0, 1]]), r"shape \(2, 2\)"),
        (lambda: hydrogens([[0, 0, 1j]]), "not real numbers"),
        (lambda: hydrogens([[0, 0, 0], [0, np.nan, 0]]), r"Atom 2 \(H\).* not finite"),
        (lambda: hydrogens([[0, 0, 0], [0, 1e12, 0]]), r"Atom 2 \(H\).* beyond"),
        (lambda: hydrogens([*PAIR, [0, 0.01, 0]]), r"1 \(H\) and 3 \(H\) are on top"),
        (lambda: hydrogens([[0, 0, 0]] * 2, ghosts=(False, True)), r"2 \(ghost H\) are on top"),
        (lambda: hydrogens(PAIR, cell=np.diag([5, 5, 0])), "cell is flat"),
        (lambda: hydrogens(PAIR, cell=np.diag([5, 5, np.inf])), "finite vectors"),
        (lambda: hydrogens(PAIR, cell=np.diag([5, 5, 1.41])), "across the periodic cell"),
    ],
)
def test_bad_geometry_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_overlaps_in_a_skewed_cell_match_a_search_over_all_images():
    random = np.random.default_rng(0)
    cell = np.array([[3, 0, 0], [2.5, 2, 0], [-1, 1, 2.0]])
    images = np.array(list(itertools.product(range(-4, 5), repeat=3))) @ cell
    verdicts = set()
    for _ in range(100):
        first = random.integers(-1, 2, 3) @ cell + random.normal(0, 0.1, 3)
        second = first + random.integers(-2, 3, 3) @ cell + random.normal(0, 0.12, 3)
        overlap = np.linalg.norm(second - first + images, axis=1).min() < 0.1 / BOHR
        verdicts.add(bool(overlap))
        if overlap:
            with pytest.raises(InputError, match="on top"):
                hydrogens([first, second], cell=cell)
        else:
            hydrogens([first, second], cell=cell)
    assert verdicts == {True, False}


def test_one_duplicate_is_found_among_thousands():
    grid = 2.0 * np.array(list(itertools.product(range(20), repeat=3)))
    assert len(hydrogens(grid, cell=40 * np.eye(3)).symbols) == 8000
    with pytest.raises(InputError, match=r"Atoms 1235 \(H\) and 8001 \(H\)"):
        hydrogens(np.vstack([grid, grid[1234]]))


def test_traced_positions_are_refused():
    with pytest.raises(InputError, match="traced by JAX"):
        jax.make_jaxpr(lambda r: hydrogens([[0, 0, 0], [0, 0, r]]).charge)(1.4)


def test_positions_are_a_copy():
    positions = np.array(PAIR)
    molecule = hydrogens(positions)
    positions[1] = 0
    assert molecule.positions[1, 2] == 1.4


def test_electrons_divide_by_spin():
    assert electrons_by_spin(16, 0, 2) == (9, 7)
    assert electrons_by_spin(2, 1, 1) == (1, 0)
    for charge, spin, message in [(0, 1, "does not fit"), (10, 0, "leaves 0"), (0.5, 0, "whole")]:
        with pytest.raises(InputError, match=message):
            electrons_by_spin(10, charge, spin)
