"""The Brockett cost Σ wᵢ uᵢᵀ A uᵢ, whose minimum puts the lowest eigenvector on the largest w."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import gfjax
from gfjax.flow.field import Field
from tests.toys import approx, central_difference, follow, toy

MATRIX, U0, WEIGHTS = toy().args[0], np.asarray(toy().initial_orbitals), np.array([1.5, 1.0, 0.5])
LEVELS, VECTORS = np.linalg.eigh(MATRIX)


def cost(u, matrix):
    return jnp.sum(u * (matrix @ u) * WEIGHTS) / 2


def brockett(u=U0, matrix=MATRIX):
    return gfjax.from_energy(cost, u, matrix, invariant=False)


def gradient(u):
    euclidean = np.asarray(MATRIX) @ u * WEIGHTS
    return euclidean - u @ (u.T @ euclidean + euclidean.T @ u) / 2


def exact_flow(time):
    def velocity(_, flat):
        return -gradient(flat.reshape(U0.shape)).ravel()

    path = scipy.integrate.solve_ivp(velocity, (0, time), U0.ravel(), rtol=1e-12, atol=1e-14)
    return path.y[:, -1].reshape(U0.shape)


@pytest.mark.parametrize("flow", [None, gfjax.gf_ex(), gfjax.Flow(gfjax.Verlet(), gfjax.Zeta(0.3))])
def test_the_columns_become_the_eigenvectors(flow):
    solution = gfjax.solve(brockett(), flow, tol=1e-9)
    assert solution.converged and solution.orthogonality < 1e-14
    assert solution.energy == approx(LEVELS[:3] @ WEIGHTS / 2, abs=1e-12)
    np.testing.assert_allclose(np.abs(VECTORS[:, :3].T @ solution.orbitals), np.eye(3), atol=1e-7)


def test_gradient_and_hessian_are_the_derivatives_along_a_geodesic():
    problem = brockett()
    d = np.asarray(problem.tangent_part(U0, np.random.default_rng(0).normal(size=U0.shape)))
    a = U0.T @ d

    def energy(t):  # Edelman, Arias and Smith, section 2.2.2
        turn = scipy.linalg.expm(t * np.block([[a, -d.T @ d], [np.eye(3), a]]))[:, :3]
        return problem.energy(np.hstack([U0, d]) @ turn @ scipy.linalg.expm(-t * a))

    assert np.vdot(problem.gradient(U0), d) == approx(central_difference(energy, 0, 1e-6), rel=1e-7)
    second = (energy(1e-4) - 2 * energy(0) + energy(-1e-4)) / 1e-8
    assert np.vdot(problem.hessian_product(U0, d), d) == approx(second, rel=1e-5)


def test_gf_ex_follows_the_flow_to_second_order_and_zeta_predicts_the_fall():
    runs = [
        follow(brockett(), gfjax.Flow(gfjax.Extrapolated(), gfjax.Zeta(0.2 / n)), n)
        for n in (20, 40)
    ]
    coarse, fine = (np.linalg.norm(run.orbitals - exact_flow(0.2)) for run in runs)
    assert np.log2(coarse / fine) == approx(2, abs=0.05)
    near = brockett(np.asarray(follow(brockett(), gfjax.gf_ex(), 400).orbitals))
    history = follow(near, gfjax.Flow(step=gfjax.Zeta(0.3)), 1).history
    fall = (history.energy[0] - history.energy[1]) / (0.3 * history.gradient_norm[0] ** 2)
    assert history.zeta[1] == approx(fall, abs=1e-4)


def test_the_verlet_operator_is_the_second_derivative_of_the_flow():
    problem, h = brockett(), 1e-3
    g = Field(problem, U0, problem.gradient(U0), lambda g: g).acceleration(jnp.asarray(U0))
    np.testing.assert_allclose(g, (exact_flow(h) - 2 * U0 + exact_flow(-h)) / h**2, atol=1e-4)


def test_the_right_span_in_the_wrong_order_is_a_saddle():
    solution = gfjax.solve(brockett(VECTORS[:, [1, 0, 2]]), stable=True)
    assert solution.converged and solution.stability.escapes == 1
    assert solution.energy == approx(LEVELS[:3] @ WEIGHTS / 2, abs=1e-10)
    # The softest mode turns two neighbouring columns into each other.
    softest = np.min(-np.diff(WEIGHTS) * np.diff(LEVELS[:3])) / 2
    assert solution.stability.lowest_eigenvalue == approx(softest, abs=1e-6)


def test_the_derivative_of_one_column_is_that_of_eigh():
    change = np.diag(np.arange(12.0))

    def weight(t):
        return gfjax.solve(brockett(matrix=MATRIX + t * change), tol=1e-11).orbitals[0, 1] ** 2

    expected = central_difference(
        lambda t: np.linalg.eigh(MATRIX + t * change)[1][0, 1] ** 2, 0, 1e-6
    )
    assert jax.jit(jax.grad(weight))(0.0) == approx(expected, rel=1e-6)
