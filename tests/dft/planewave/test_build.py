"""Defaults, the initial guess, and refusals."""

import dataclasses

import numpy as np
import pytest
from ase.data import chemical_symbols

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.dft.planewave.build import build_plane_wave_problem
from gfjax.dft.pseudo.atom import solve_atom
from gfjax.dft.pseudo.gth import load_pseudopotential
from gfjax.geometry.molecule import Molecule

H2 = Molecule(("H", "H"), np.array([[1.0, 2, 3], [1, 2, 4.4]]), (False, False), cell=6 * np.eye(3))


def build(ecut=3, **settings):
    fields = {field.name for field in dataclasses.fields(Molecule)} & set(settings)
    molecule = dataclasses.replace(H2, **{name: settings.pop(name) for name in fields})
    return build_plane_wave_problem(molecule, ecut=ecut, **settings)


def atom(symbol, **settings):
    return build(symbols=(symbol,), positions=np.zeros((1, 3)), ghosts=(False,), **settings)


def gram(problem):
    u = np.asarray(problem.initial_orbitals)
    return u.mT @ u


def test_a_cell_is_used_as_placed_and_otherwise_the_molecule_is_centred():
    np.testing.assert_array_equal(build().positions, H2.positions)
    boxed = build(cell=None, vacuum=3).molecule
    np.testing.assert_allclose(boxed.cell, np.diag([6, 6, 7.4]))
    np.testing.assert_allclose(boxed.positions, [[3, 3, 3], [3, 3, 4.4]])


def test_the_basis_spans_the_cutoff_sphere():
    lengths = np.array([5.0, 6.0, 7.5])
    g = 2 * np.pi * np.mgrid[-9:10, -9:10, -9:10].reshape(3, -1).T / lengths
    kinetic = np.sort(np.sum(g**2, axis=1) / 2)
    basis = build(cell=np.diag(lengths)).basis
    np.testing.assert_allclose(np.sort(basis.kinetic), kinetic[kinetic <= 3])


@pytest.mark.parametrize(
    "xc, table",
    [("lda,pz", "gth-pade"), ("pbe", "gth-pbe"), ("BLYP", "gth-blyp")],
)
def test_the_table_follows_the_functional(xc, table):
    assert build(xc=xc).describe()["pseudopotential"] == table


def test_spin_blocks_are_orthonormal_with_zero_columns_as_padding():
    expected = [np.eye(4), np.diag([1.0, 1, 0, 0])]
    np.testing.assert_allclose(gram(atom("O", spin=2)), expected, atol=1e-14)
    np.testing.assert_allclose(gram(atom("H", spin=1)), [[[1]], [[0]]], atol=1e-14)
    np.testing.assert_allclose(gram(build(unrestricted=True)), [[[1]], [[1]]], atol=1e-14)


def test_the_guess_has_more_orbitals_than_the_atoms_if_it_must():
    np.testing.assert_allclose(gram(atom("He", spin=2))[0], np.eye(2), atol=1e-14)


def test_rounding_does_not_choose_among_degenerate_levels():
    a, b = (np.asarray(atom("C", cell=(6 + e) * np.eye(3)).initial_orbitals) for e in (0, 1e-12))
    np.testing.assert_allclose(np.linalg.svd(a.T @ b, compute_uv=False), 1, atol=1e-8)


@pytest.mark.parametrize("symbol", chemical_symbols[1:87:5])
def test_pseudo_atoms_hold_their_valence_electrons(symbol):
    potential = load_pseudopotential("gth-pade", symbol)
    electrons = solve_atom(potential).density_transform(np.array([0.0, 1.0]))[0]
    assert electrons == pytest.approx(potential.charge, rel=1e-5)


def test_a_charged_cell_and_a_coarse_grid_warn():
    with pytest.warns(GfjaxWarning, match="neutralising background"):
        assert build(charge=1, spin=1).initial_orbitals.shape[0] == 2
    with pytest.warns(GfjaxWarning, match="aliasing"):
        assert build(fft_shape=(6, 7, 12)).basis.grid == (6, 7, 12)


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"xc": "b3lyp"}, "b3lyp.*exact exchange.*plane waves"),
        ({"xc": "hf"}, "exact exchange"),
        ({"cell": np.array([[6, 0, 0], [-3, 27**0.5, 0], [0, 0, 6]])}, "not orthorhombic.*120"),
        ({"cell": np.array([[4.0, 4, 0], [-4, 4, 0], [0, 0, 6]])}, "along x, y and z"),
        ({"ghosts": (False, True)}, "Ghost"),
        ({"symbols": ("Og", "H")}, "gth-pade.*Og"),
        *(({"ecut": bad}, "ecut is") for bad in (0, -1, np.nan, np.inf, "20", True, None)),
        ({"ecut": 0.01, "spin": 2}, "raise ecut"),
        *(({"ecut": huge}, "memory") for huge in (1e6, 1e300)),
        ({"fft_shape": (10**5,) * 3}, "memory"),
        *(({"fft_shape": bad}, "fft_shape") for bad in ((9, 9), (9, 9, 9.5), "9", (4, 9, 9), -9)),
        ({"cell": None, "vacuum": -1}, "vacuum"),
        ({"spin": 1}, "does not fit spin"),
        ({"charge": 2}, "0 electrons"),
    ],
)
def test_refusals_name_the_cause_in_one_line(settings, words):
    with pytest.raises(InputError, match=words) as refusal:
        build(**settings)
    assert "\n" not in str(refusal.value)
