"""Moves that the constructors would refuse, in plane waves and on the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax.dft.planewave.build import build_plane_wave_problem
from gfjax.dft.realspace.build import build_real_space_problem
from gfjax.geometry.molecule import BOHR, Molecule

START = np.array([[0.0, 0, 0], [0, 0, 0.8]])


def hydrogen(positions=START, cell=None):
    return Molecule(("H",) * len(positions), positions, (False,) * len(positions), cell=cell)


def apart(distance):
    return np.array([[0, 0, 0.3], [0, 0, 0.3 + distance]])


@pytest.fixture(scope="module")
def waves():
    return build_plane_wave_problem(hydrogen(cell=6 * np.eye(3)), ecut=1)


@pytest.fixture(scope="module")
def grid():
    return build_real_space_problem(hydrogen(), spacing=0.8, radius=3)


@pytest.mark.parametrize("kind", ["waves", "grid"])
def test_collisions_are_refused_where_a_molecule_refuses_them(request, kind):
    problem = request.getfixturevalue(kind)
    problem.with_positions(hydrogen(apart(0.1 / BOHR)).positions)
    refused = [(apart(0), "on top of each"), (apart(0.099 / BOHR), "on top of each")]
    refused += [(apart(np.nan), "finite"), (apart(np.inf), "finite"), (apart(1e300), "beyond")]
    for positions, words in refused:
        for attempt in (
            hydrogen,
            problem.with_positions,
            jax.grad(lambda r: problem.with_positions(r).positions.sum()),
        ):
            with pytest.raises(gfjax.InputError, match=words):
                attempt(positions)


def test_an_image_collides_too(waves):
    for distance in (6.05, -11.95):
        with pytest.raises(gfjax.InputError, match="Atoms 1 and 2 .* across the periodic cell"):
            waves.with_positions(apart(distance))


@pytest.mark.parametrize("kind, far", [("waves", 6.05), ("grid", 4.0)])
def test_a_traced_move_that_would_be_refused_gives_nan(request, kind, far):
    problem = request.getfixturevalue(kind)
    ions = {"waves": "ewald", "grid": "nuclear_repulsion"}[kind]

    def energy(r):
        return problem.with_positions(r).energy_terms(problem.initial_orbitals)[ions]

    moves = jnp.asarray([apart(distance) for distance in (0.5, 0.1, far, np.inf)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(energy)))(moves)
    assert np.isfinite(values[0]) and np.isfinite(slopes[0]).all()
    assert np.isnan(values[1:]).all() and np.isnan(slopes[1:]).all()


def test_the_padding_of_a_stack_collides_with_nothing(waves):
    square = 1.5 * np.array([[0.0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1]])
    both = gfjax.stack([waves, build_plane_wave_problem(hydrogen(square, 6 * np.eye(3)), ecut=1)])
    traced = jax.jit(jax.vmap(lambda problem: problem.with_positions(problem.positions).positions))
    np.testing.assert_array_equal(traced(both), both.positions)
    np.testing.assert_array_equal(both.with_positions(both.positions).positions, both.positions)
