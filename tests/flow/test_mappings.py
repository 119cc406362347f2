"""Each mapping against the paper's dense formulas, and the paper's theorems for all of them."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import gfjax
from gfjax import manifold
from gfjax.flow.field import Field
from tests.toys import (
    SIZE,
    approx,
    column,
    dense_hessian,
    euclidean_gradient,
    euclidean_hessian,
    follow,
    grassmann_gradient,
    toy,
)

IDENTITY = np.eye(SIZE)


def generator(problem, v):
    r = euclidean_gradient(problem, v)
    return r @ v.T - v @ r.T


def second_derivative(problem, u):
    """The paper's G, with the sign of its second term corrected."""
    g, r = grassmann_gradient(problem, u), euclidean_gradient(problem, u)
    return (IDENTITY - u @ u.T) @ euclidean_hessian(problem, u, g) - (g @ u.T + u @ g.T) @ r


def dense_auxiliary(mapping, problem, u, u_next, dt):
    match mapping:
        case None:
            return u
        case gfjax.Linear(alpha=alpha):
            return (1 - float(alpha)) * u + float(alpha) * u_next
        case gfjax.ApproximateMidpoint(sweeps=sweeps):
            v = u
            for _ in range(sweeps):
                v = np.linalg.solve(IDENTITY + dt / 2 * generator(problem, v), u)
            return v
        case gfjax.Extrapolated(m=m):
            return u - float(m) * dt * grassmann_gradient(problem, u)
        case gfjax.CayleyExtrapolated(m=m):
            return 2 * np.linalg.solve(IDENTITY + float(m) * dt * generator(problem, u), u) - u
        case gfjax.Verlet():
            return (u + u_next) / 2 - dt**2 / 8 * second_derivative(problem, (u + u_next) / 2)


def dense_step(mapping, problem, dt):
    u = np.asarray(problem.initial_orbitals)

    def residual(flat):
        u_next = flat.reshape(u.shape)
        a = generator(problem, dense_auxiliary(mapping, problem, u, u_next, dt))
        return (u_next - u + dt * a @ (u + u_next) / 2).ravel()

    root = scipy.optimize.root(residual, u.ravel(), tol=1e-14).x
    assert np.abs(residual(root)).max() < 1e-13
    return root.reshape(u.shape)


def exact_flow(problem, time):
    u = np.asarray(problem.initial_orbitals)

    def velocity(_, flat):
        return -grassmann_gradient(problem, flat.reshape(u.shape)).ravel()

    path = scipy.integrate.solve_ivp(
        velocity, (0, time), u.ravel(), "DOP853", rtol=1e-13, atol=1e-14
    )
    return path.y[:, -1].reshape(u.shape)


ORDERS = [
    (None, 1),
    (gfjax.Linear(0.0), 1),
    (gfjax.Linear(0.5), 2),
    (gfjax.Linear(1.0), 1),
    (gfjax.ApproximateMidpoint(0), 1),
    (gfjax.ApproximateMidpoint(1), 2),
    (gfjax.ApproximateMidpoint(3), 2),
    (gfjax.Extrapolated(0.5), 2),
    (gfjax.Extrapolated(-0.3), 1),
    (gfjax.CayleyExtrapolated(0.25), 2),
    (gfjax.CayleyExtrapolated(0.5), 1),
    (gfjax.Verlet(), 2),
]
MAPPINGS = [mapping for mapping, _ in ORDERS]


def name(value):
    return type(value).__name__


@pytest.mark.parametrize("mapping", MAPPINGS, ids=name)
def test_a_step_equals_the_dense_formula(mapping):
    problem = toy()
    solution = follow(problem, gfjax.Flow(mapping, gfjax.Fixed(0.2)), 1)
    np.testing.assert_allclose(solution.orbitals, dense_step(mapping, problem, 0.2), atol=1e-10)


@pytest.mark.parametrize(("mapping", "order"), ORDERS, ids=name)
def test_order_of_accuracy_in_time(mapping, order):
    problem = toy()
    exact = exact_flow(problem, 0.5)
    errors = [
        np.linalg.norm(
            follow(problem, gfjax.Flow(mapping, gfjax.Fixed(0.5 / n)), n).orbitals - exact
        )
        for n in (40, 80)
    ]
    assert np.log2(errors[0] / errors[1]) == approx(order, abs=0.05)


def test_g_is_the_second_derivative_of_the_flow():
    problem, h = toy(), 1e-3
    u = problem.initial_orbitals
    g = Field(problem, u, problem.gradient(u), lambda g: g).acceleration(u)
    difference = (exact_flow(problem, h) - 2 * u + exact_flow(problem, -h)) / h**2
    np.testing.assert_allclose(g, difference, atol=2e-5)
    np.testing.assert_allclose(g, second_derivative(problem, np.asarray(u)), atol=1e-13)


@pytest.mark.parametrize("mapping", MAPPINGS, ids=name)
def test_orthogonality_holds_for_any_step_size(mapping):
    for seed, dt in enumerate(10 ** np.random.default_rng(1).uniform(-4, 3, 12)):
        solution = follow(toy(seed), gfjax.Flow(mapping, gfjax.Fixed(dt)), 5)
        u = np.asarray(solution.orbitals)
        assert solution.steps == 5
        # A step that adds more than 100 eps ‖U‖ is rejected. One more such share is for the start.
        assert np.linalg.norm(u.T @ u - np.eye(3)) < 6 * 100 * np.finfo(float).eps * 3**0.5


@pytest.mark.parametrize("mapping", [MAPPINGS[i] for i in (2, 6, 7, 9, 11)], ids=name)
def test_backtracking_enforces_the_decrease_assumption(mapping):
    for seed, dt in enumerate(10 ** np.random.default_rng(2).uniform(-0.7, 1.5, 5)):
        flow = gfjax.Flow(mapping, gfjax.Backtracking(gfjax.Fixed(dt), eta=0.1))
        solution = follow(toy(seed), flow, 1000, tol=1e-11)
        energy, gradient, dts = (column(solution, n) for n in ("energy", "gradient_norm", "dt"))
        assert solution.converged
        assert np.all(np.diff(energy) <= -0.1 * dts[1:] * gradient[:-1] ** 2 + 1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_the_local_rate_is_linear_and_set_by_the_lowest_eigenvalue(seed):
    problem, dt = toy(seed), 0.1
    flow = gfjax.Flow(gfjax.Extrapolated(0.5), gfjax.Fixed(dt))
    limit = follow(problem, flow, 1000, tol=1e-14).orbitals
    x = dt * np.linalg.eigvalsh(dense_hessian(problem, np.asarray(limit)))[0]
    far, near = (
        manifold.geodesic_distance(follow(problem, flow, n).orbitals, limit) for n in (150, 170)
    )
    assert (near / far) ** (1 / 20) == approx(1 - x + x**2 / 2, abs=1e-3)


def test_a_stiff_implicit_step_is_solved_where_plain_iteration_diverges():
    problem = toy()
    start = follow(problem, gfjax.Flow(None, gfjax.Fixed(0.2)), 25).orbitals
    problem, mapping = problem.with_initial_orbitals(start), gfjax.Linear(1.0)
    solution = follow(problem, gfjax.Flow(mapping, gfjax.Fixed(3.0)), 1)
    assert solution.history.dt[1] == 3.0
    np.testing.assert_allclose(solution.orbitals, dense_step(mapping, problem, 3.0), atol=1e-11)


def test_an_unsolvable_mapping_is_never_passed_off_as_a_step():
    class Runaway(gfjax.ImplicitMapping):
        def __call__(self, field, dt, u_next):
            return u_next * np.nan

    solution = follow(toy(), gfjax.Flow(Runaway(), gfjax.Fixed(0.1)), 3)
    assert solution.status == "inner_solve_failed"
    assert solution.steps == 0
    np.testing.assert_array_equal(solution.orbitals, toy().initial_orbitals)
