"""Derivatives, padding, properties and the preconditioner, on small cells."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf.dft import libxc

from gfjax._support.errors import InputError
from gfjax.dft.planewave.build import build_plane_wave_problem
from gfjax.geometry.molecule import Molecule

CELL = np.diag([8.0, 9.0, 10.0])
POSITIONS = np.array([[4.0, 4.4, 5.1], [5.7, 5.9, 5.3], [2.2, 5.8, 4.6]])

energy = eqx.filter_jit(lambda p, u: p.energy(u))
evaluate = eqx.filter_jit(lambda p, u: p.evaluate(u))
precondition = eqx.filter_jit(lambda p, *args: p.precondition(*args))


def build(symbols=("S", "H", "H"), positions=POSITIONS, spin=0, **settings):
    molecule = Molecule(symbols, positions, (False,) * len(symbols), 0, spin, CELL)
    return build_plane_wave_problem(molecule, ecut=3, **settings)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def slope(f, h=1e-3):
    return (8 * (f(h) - f(-h)) - (f(2 * h) - f(-2 * h))) / (12 * h)


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """These cells are so small that optimising the code takes far longer than running it."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="module")
def problem():
    return build()


def test_forces_match_finite_differences(problem):
    u = problem.initial_orbitals
    forces = problem.forces(u)
    for step in np.eye(9).reshape(9, 3, 3):
        expected = -slope(lambda t, d=step: energy(problem.with_positions(POSITIONS + t * d), u))
        assert np.sum(forces * step) == pytest.approx(float(expected), abs=1e-8)


def test_replacing_the_positions_leaf_is_the_same_as_building_there(problem):
    u, there = problem.initial_orbitals, POSITIONS + 0.2 * noise((3, 3))
    moved = eqx.tree_at(lambda p: p.positions, problem, jnp.asarray(there))
    rebuilt = build(positions=there)
    assert energy(moved, u) == pytest.approx(float(energy(rebuilt, u)), abs=1e-12)
    np.testing.assert_array_equal(moved.molecule.positions, there)
    assert json.dumps(moved.describe()) == json.dumps(rebuilt.describe())


@pytest.mark.parametrize("positions", [np.zeros((2, 3)), np.full((3, 3), np.nan), [[0], [0, 1]]])
def test_bad_positions_are_refused(problem, positions):
    with pytest.raises(InputError, match="positions"):
        problem.with_positions(positions)


def test_derivatives_to_third_order_match_finite_differences(problem):
    u = 1.1 * problem.initial_orbitals  # the formula holds off the manifold too
    d = u @ noise((4, 4)) / 4 + 0.1 * problem.basis.kinetic[:, None] * u

    def first(v):
        return jnp.vdot(jax.grad(problem.energy)(v), d)

    @jax.jit
    def derivatives(v):
        (second, one), third = jax.value_and_grad(
            lambda v: jax.jvp(first, (v,), (d,))[::-1], has_aux=True
        )(v)
        return jnp.stack([problem.energy(v), one, second, jnp.vdot(third, d)])

    expected = slope(lambda t: derivatives(u + t * d), 1e-4)
    np.testing.assert_allclose(derivatives(u)[1:], expected[:3], rtol=1e-7)


def test_many_columns_give_the_sum_of_their_densities(problem):
    u = noise((len(problem.basis.mask), 35)) / 20  # more than one group, and not a whole number
    expected = 2 * np.sum(problem.orbital_values(u) ** 2, axis=0)
    np.testing.assert_allclose(problem.density(u), expected, atol=1e-13)
    assert problem.basis.volume_element * expected.sum() == pytest.approx(2 * np.sum(u**2))


def test_float32_stays_float32_and_agrees(problem):
    single = problem.astype(jnp.float32)
    rough, exact = (evaluate(p, p.initial_orbitals) for p in (single, problem))
    assert {leaf.dtype for leaf in jax.tree.leaves(rough)} == {np.dtype(np.float32)}
    assert rough.energy == pytest.approx(float(exact.energy), abs=1e-4)
    np.testing.assert_allclose(rough.gradient, exact.gradient, atol=1e-5)
    assert precondition(single, rough.u, rough.lagrange, rough.gradient).dtype == jnp.float32


def test_padding_every_leaf_and_adding_a_spin_block_changes_nothing(problem):
    def pad(path, leaf):
        widths = [(0, 2)] * leaf.ndim
        if path[-1] in map(jax.tree_util.GetAttrKey, ("positions", "lengths", "parity", "modes")):
            widths[-1] = (0, 0)  # x, y and z, which no batch lengthens
        return np.pad(leaf, widths) if leaf.ndim else leaf

    alone, padded = problem, jax.tree_util.tree_map_with_path(pad, problem)
    u = padded.initial_orbitals
    padded = eqx.tree_at(lambda p: p.initial_orbitals, padded, np.stack([u, 0 * u]))

    def everything(p):
        u = p.initial_orbitals
        return evaluate(p, u), p.forces(u), p.dipole(u)

    (point, forces, dipole), (wide, wide_forces, wide_dipole) = map(everything, (alone, padded))
    assert wide.energy == pytest.approx(float(point.energy), abs=1e-11)
    np.testing.assert_allclose(wide.gradient[0], np.pad(point.gradient, (0, 2)), atol=1e-11)
    np.testing.assert_array_equal(wide.gradient[1], 0)
    np.testing.assert_allclose(wide_forces, np.pad(forces, ((0, 2), (0, 0))), atol=1e-11)
    np.testing.assert_allclose(wide_dipole, dipole, atol=1e-11)
    step = precondition(alone, point.u, point.lagrange, point.gradient)
    wide_step = precondition(padded, wide.u, wide.lagrange, wide.gradient)
    np.testing.assert_allclose(wide_step[0], np.pad(step, (0, 2)), atol=1e-10)
    np.testing.assert_array_equal(wide_step[1], 0)


def test_different_molecules_run_in_one_vmapped_program(problem):
    members = (problem, build(("Cl", "H"), POSITIONS[:2]))

    def stack(a, b):
        both = np.stack([a, np.zeros_like(a)])
        both[(1, *map(slice, b.shape))] = b
        return both

    batch = jax.tree.map(stack, *members)
    energies = jax.jit(jax.vmap(lambda p: p.energy(p.initial_orbitals)))(batch)
    np.testing.assert_allclose(
        energies, [energy(p, p.initial_orbitals) for p in members], atol=1e-11
    )


def test_the_dipole_is_the_first_moment_wherever_the_molecule_lies(problem):
    density = np.asarray(problem.density(problem.initial_orbitals))
    # A literal sum over a fine interpolation of the density, in a box centred on the molecule.
    expected = np.array([6.0, 1.0, 1.0]) @ POSITIONS
    for axis, length in enumerate(np.diag(CELL)):
        line = density.sum(axis=tuple({0, 1, 2} - {axis})) * problem.basis.volume_element
        middle = (POSITIONS[:, axis].min() + POSITIONS[:, axis].max()) / 2
        x = middle + length * ((np.arange(4000) + 0.5) / 4000 - 0.5)
        phases = np.exp(2j * np.pi * np.outer(x, np.fft.fftfreq(len(line), length / len(line))))
        expected[axis] -= np.mean(x * (phases @ np.fft.fft(line)).real)
    np.testing.assert_allclose(problem.dipole(problem.initial_orbitals), expected, atol=1e-6)

    steps = np.diag(CELL) / problem.basis.grid  # whole grid steps leave the guess the same
    across_faces = build(positions=(POSITIONS + [7, -8, 9] * steps) % np.diag(CELL))
    np.testing.assert_allclose(
        across_faces.dipole(across_faces.initial_orbitals), expected, atol=1e-5
    )


@pytest.mark.parametrize("levels", [[-1, -0.5, -0.3, -0.2], [0.5] * 4, [-40, 0, 3, 25], [0] * 4])
def test_the_preconditioner_is_symmetric_positive_covariant_and_smooth(problem, levels):
    u, lagrange = problem.initial_orbitals, np.diag(np.array(levels, float))
    x, y = noise(u.shape, 1), noise(u.shape, 2)
    q = np.linalg.qr(noise((4, 4)))[0]
    px = precondition(problem, u, lagrange, x)
    assert np.vdot(y, px) == pytest.approx(np.vdot(x, precondition(problem, u, lagrange, y)))
    assert np.all(px * x > 0)  # it is diagonal when Λ is
    rotated = precondition(problem, u @ q, q.T @ lagrange @ q, x @ q)
    np.testing.assert_allclose(rotated, px @ q, atol=1e-10)
    d = noise((4, 4), 3)
    derivative = jax.grad(lambda m: jnp.vdot(y, precondition(problem, u, m, x)))(lagrange)
    expected = slope(lambda t: np.vdot(y, precondition(problem, u, lagrange + t * d, x)), 1e-5)
    assert np.vdot(derivative, d) == pytest.approx(expected, rel=1e-4)


def test_a_meta_gga_matches_libxc_on_slopes_taken_by_fft():
    problem = build(spin=2, xc="r2scan")
    values = np.asarray(problem.orbital_values(u := problem.initial_orbitals))
    slopes = []
    for axis, length in zip((-3, -2, -1), np.diag(CELL), strict=True):
        g = 2j * np.pi * np.fft.fftfreq(values.shape[axis], length / values.shape[axis])
        along = np.fft.ifft(g * np.fft.fft(np.moveaxis(values, axis, -1))).real
        slopes.append(np.moveaxis(along, -1, axis))
    products = [values**2, *(2 * values * s for s in slopes), np.sum(np.square(slopes), axis=0) / 2]
    rho = np.stack(products, axis=1).sum(axis=2).reshape(2, 5, -1)
    per_volume = libxc.eval_xc("r2scan", rho, 1, deriv=0)[0] * rho[:, 0].sum(axis=0)
    found = eqx.filter_jit(lambda p: p.energy_terms(u)["xc"])(problem)
    assert found == pytest.approx(float(problem.basis.volume_element * per_volume.sum()), abs=1e-8)
