import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax._support.compiling import jit
from tests.toys import central_difference, toy, toy_energy

MATRIX, U0 = toy().args[0], toy().initial_orbitals


def observables(coupling, **options):
    # The coupling is closed over, not passed in args: both must work.
    problem = gfjax.from_energy(lambda u, _: toy_energy(u, (MATRIX, coupling)), U0)
    solution = gfjax.solve(problem, tol=1e-12, **options)
    density = jnp.sum(solution.orbitals[0] ** 2)
    return jnp.stack([solution.energy, density, solution.orbital_energies[0]])


def test_first_and_second_derivatives_match_finite_differences():
    @jit
    def derivatives(x):
        first, second = jax.jvp(jax.jacrev(observables), (x,), (1.0,))
        return observables(x), first, second

    _, first, second = derivatives(np.asarray(0.7))
    for order, derivative in enumerate((first, second)):
        expected = central_difference(lambda x, k=order: derivatives(np.asarray(x))[k], 0.7, 1e-4)
        np.testing.assert_allclose(derivative, expected, atol=1e-7)


def test_an_unconverged_solve_has_no_derivative():
    with pytest.warns(gfjax.ConvergenceWarning, match="solve did not converge"):
        derivative = np.asarray(jit(jax.jacrev(lambda x: observables(x, max_steps=2)))(np.ones(())))
    assert np.isnan(derivative).all()


def test_a_failed_adjoint_solve_is_reported():
    """At a degenerate frontier, a perturbation that mixes the two levels has no finite response."""

    def observe(x):
        matrix = jnp.diag(jnp.array([0.0, 1, 1, 2])).at[1, 2].set(x).at[2, 1].set(x)
        solution = gfjax.solve(gfjax.from_energy(toy_energy, np.eye(4, 2), (matrix, 0.0)))
        return solution.energy, solution.orbitals[1] @ solution.orbitals[2]

    with pytest.warns(gfjax.ConvergenceWarning, match="adjoint solve did not converge"):
        energy, mixing = jax.device_get(jit(jax.jacfwd(observe))(np.zeros(())))
    assert energy == 0 and np.isnan(mixing)


def test_second_derivative_of_a_sum_of_degenerate_levels():
    levels = np.r_[-1.0, -1.0, np.arange(10.0)]

    def total(x):
        args = (np.diag(levels) + x * MATRIX, 0.0)
        problem = gfjax.from_energy(toy_energy, np.eye(12, 2), args)
        return gfjax.solve(problem, tol=1e-12).orbital_energies.sum()

    perturbation_theory = 2 * np.sum(MATRIX[:2, 2:] ** 2 / (-1 - levels[2:]))
    np.testing.assert_allclose(jit(jax.hessian(total))(0.0), perturbation_theory, rtol=1e-8)
