"""`with_positions` under JAX's transformations, and derivatives through a solve."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax.dft.filling.open_shell import restricted_open_shell
from gfjax.dft.filling.start import smeared
from gfjax.dft.gaussian.term import Term
from gfjax.geometry.molecule import Molecule

R = np.array([[0.04, 0.02, 0.23], [0.1, 1.47, -0.85], [-0.06, -1.4, -0.94]])
MOVE = np.random.default_rng(0).normal(size=(3, 3)) / 2
solve = functools.partial(gfjax.solve, tol=1e-10)


def water(positions=R, xc="hf", **keywords):
    molecule = Molecule(symbols=("O", "H", "H"), ghosts=(False,) * 3, positions=positions)
    return gfjax.gaussian_problem(molecule, "sto-3g", xc, **keywords)


@pytest.fixture(scope="module")
def problem():
    return water()


def slope(function, step=1e-4):
    return (np.array(function(step)) - np.array(function(-step))) / (2 * step)


def test_a_moved_problem_is_the_one_built_there(problem):
    r = R + 0.1 * MOVE
    built, started = water(r), problem.with_initial_orbitals(solve(problem).orbitals)
    for moved in (started.with_positions(r), jax.jit(lambda p, r: p.with_positions(r))(started, r)):
        assert moved.describe() == built.describe()
        np.testing.assert_array_equal(moved.molecule.positions, r)
        np.testing.assert_array_equal(moved.initial_orbitals, started.initial_orbitals)
        np.testing.assert_allclose(moved.external, built.external, atol=1e-12)
    assert "callback" not in str(jax.make_jaxpr(solve)(moved))
    turned = R[:, [2, 0, 1]]  # the old orbitals would be those of another state
    assert solve(problem.with_positions(turned)).energy == pytest.approx(
        float(solve(problem).energy)
    )


def test_grad_jit_and_vmap_give_the_forces(problem):
    def energy(r):
        return solve(problem.with_positions(r)).energy

    geometries = np.stack([R, R + 0.1 * MOVE])
    energies, gradients = jax.jit(jax.vmap(jax.value_and_grad(energy)))(geometries)
    for r, value, gradient in zip(geometries, energies, gradients, strict=True):
        solution = solve(built := water(r))
        assert value == pytest.approx(float(solution.energy), abs=1e-10)
        np.testing.assert_allclose(-gradient, built.forces(solution.orbitals), atol=1e-8)
    assert np.vdot(gradients[0], MOVE) == pytest.approx(slope(lambda h: energy(R + h * MOVE)), 1e-6)


def test_the_dipoles_derivative_and_its_sum_rule(problem):
    def dipole(r):
        moved = problem.with_positions(r)
        return moved.dipole(solve(moved).orbitals)

    jacobian = jax.jit(jax.jacrev(dipole))(R)
    expected = slope(lambda h: dipole(R + h * MOVE))
    np.testing.assert_allclose(np.tensordot(jacobian, MOVE), expected, atol=2e-6)
    np.testing.assert_allclose(jacobian.sum(axis=1), 0, atol=1e-8)  # the charge, times I


def test_a_forces_derivative_in_a_functionals_parameter():
    def force(alpha):
        def slater(up, down):
            return -alpha * (up ** (4 / 3) + down ** (4 / 3))

        problem = water(xc=gfjax.Functional(slater, exact_exchange=1 - alpha), grid_level=0)
        return jnp.vdot(problem.forces(solve(problem).orbitals), MOVE)

    both = jax.jit(jax.value_and_grad(force))
    expected = slope(lambda h: both(0.8 + h)[0])
    assert both(0.8)[1] == pytest.approx(expected, abs=2e-6)


def test_second_derivatives_in_the_positions_are_refused(problem):
    u = problem.initial_orbitals
    for second in (
        jax.hessian(lambda r: problem.with_positions(r).energy(u)),
        jax.hessian(lambda r: problem.with_positions(r).dipole(u)),
        jax.jacfwd(lambda r: problem.with_positions(r).forces(u)),
    ):
        with pytest.raises(gfjax.InputError, match="Second derivatives in the positions"):
            jax.eval_shape(second, R)


def test_a_term_with_no_derivative_is_named(problem):
    class Novel(Term):
        name: ClassVar[str] = "novel"

        def __call__(self, c, occupation, functional):
            return jnp.sum(c**2)

    with pytest.raises(gfjax.InputError, match="the term 'novel'"):
        dataclasses.replace(problem, terms=(Novel(),)).forces(problem.initial_orbitals)


def test_a_padded_stack_moves_and_gives_each_members_forces():
    keywords = {"basis": "sto-3g", "xc": "lda", "grid_level": 0}
    members = [gfjax.gaussian_problem(name, **keywords) for name in ("H2", "OH")]
    members.append(gfjax.gaussian_problem("H2O", **keywords))

    @jax.jit
    @jax.vmap
    def stretched_forces(problem):
        moved = problem.with_positions(1.05 * problem.positions)
        return moved.forces(moved.initial_orbitals)

    forces = stretched_forces(gfjax.stack(members))
    moved = members[0].with_positions(1.05 * members[0].positions)
    np.testing.assert_allclose(forces[0, :2], moved.forces(moved.initial_orbitals), atol=1e-10)
    assert not forces[:2, 2].any() and np.abs(forces.sum(axis=1)).max() < 1e-10


def test_float32(problem):
    single, u = problem.astype(np.float32).with_positions(R), solve(problem).orbitals
    forces = single.forces(u)
    assert forces.dtype == single.external.dtype == np.float32
    np.testing.assert_allclose(forces, problem.forces(u), atol=1e-4)


@pytest.mark.parametrize(
    ("positions", "message"),
    [(R[:2], "shape"), (R * np.nan, "finite"), (R * 1j, "real"), (R * 0, "Atoms 1|apart|same")],
)
def test_bad_positions_are_refused(problem, positions, message):
    with pytest.raises(gfjax.InputError, match=message):
        problem.with_positions(positions)


@pytest.mark.parametrize("filling", ["rohf", "smearing"])
def test_forces_of_other_occupations(filling):
    if filling == "rohf":
        problem = restricted_open_shell(water(charge=1, spin=1))
    else:
        problem = smeared(water(), 0.15)
    forces = problem.forces(solve(problem, tol=1e-8).orbitals)
    expected = slope(lambda h: solve(problem.with_positions(R + h * MOVE), tol=1e-8).energy)
    assert -np.vdot(forces, MOVE) == pytest.approx(expected, abs=2e-7)
