import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax.flow.policies import StepInfo
from tests.toys import (
    approx,
    column,
    euclidean_gradient,
    euclidean_hessian,
    follow,
    grassmann_gradient,
    toy,
)


@pytest.mark.parametrize(
    ("norm", "rayleigh", "expected"),
    [
        (1.0, 5.0, 0.1),  # the initial step stands
        (1.0, 40.0, 1 / 40),  # ζ < η: the minimiser of the model
        (100.0, 40.0, 0.008),  # the minimiser is still too long
        (10.0, 1.0, 0.08),
        (10.0, -3.0, 0.08),  # the paper's formula would give a negative step
        (1.0, -3.0, 0.1),
    ],
)
def test_algorithm_2(norm, rayleigh, expected):
    numbers = map(jnp.asarray, (0, norm, norm, norm**2, rayleigh * norm**2))
    assert gfjax.Zeta()(StepInfo(*numbers, None)) == approx(expected)


def test_the_history_holds_the_papers_zeta():
    problem = toy()
    u = np.asarray(problem.initial_orbitals)
    g = grassmann_gradient(problem, u)
    hessian = euclidean_hessian(problem, u, g) - g @ u.T @ euclidean_gradient(problem, u)
    solution = follow(problem, gfjax.gf_ex(), 7)
    assert solution.history.zeta[1] == approx(1 - 0.05 * np.vdot(g, hessian) / np.vdot(g, g))
    np.testing.assert_allclose(column(solution, "time"), np.cumsum(column(solution, "dt")))
    assert (solution.gradient_evaluations, solution.hessian_products) == (15, 8)


@pytest.mark.parametrize("variant", ["long", "short"])
def test_barzilai_borwein_steps_are_the_secant_ratios(variant):
    problem = toy()
    problem = problem.with_initial_orbitals(follow(problem, gfjax.gf_ex(), 60).orbitals)
    flow = gfjax.Flow(step=gfjax.BarzilaiBorwein(variant=variant))
    u0, u1 = (np.asarray(follow(problem, flow, n).orbitals) for n in (0, 1))
    s, y = u1 - u0, grassmann_gradient(problem, u1) - grassmann_gradient(problem, u0)
    expected = np.vdot(s, s) / np.vdot(s, y) if variant == "long" else np.vdot(s, y) / np.vdot(y, y)
    assert follow(problem, flow, 2).history.dt[2] == approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "flow",
    [
        gfjax.gf_ex(),
        gfjax.Flow(direction=gfjax.LBFGS()),
        gfjax.Flow(step=gfjax.Zeta(1.0), direction=gfjax.LBFGS(memory=3)),
        gfjax.Flow(step=gfjax.Backtracking(gfjax.BarzilaiBorwein(), window=10)),
        gfjax.Flow(gfjax.Extrapolated(), gfjax.Backtracking(gfjax.Zeta()), gfjax.Preconditioned()),
    ],
)
def test_flows_find_the_lowest_eigenvalues_to_the_rounding_floor(flow):
    for seed in range(5):
        solution = follow(toy(seed, coupling=0.0), flow, 1000, tol=1e-13)
        assert solution.converged
        np.testing.assert_allclose(solution.orbital_energies, [-2, -1.5, -1], atol=1e-13)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gfjax.Fixed(0), "positive"),
        (lambda: gfjax.Fixed("0.1"), "positive"),
        (lambda: gfjax.Zeta(eta=0.7), "eta"),
        (lambda: gfjax.Linear(1.5), "alpha"),
        (lambda: gfjax.Extrapolated(np.nan), "finite"),
        (lambda: gfjax.ApproximateMidpoint(1.5), "whole number"),
        (lambda: gfjax.BarzilaiBorwein(variant="bb3"), "variant"),
        (lambda: gfjax.Backtracking(0.1), "step policy"),
        (lambda: gfjax.Flow(gfjax.Zeta()), "mapping"),
        (lambda: gfjax.Flow(step=gfjax.Zeta), "step policy"),
        (lambda: gfjax.Flow(gfjax.Verlet(), direction=gfjax.LBFGS()), "Verlet"),
        (lambda: gfjax.Flow(None, gfjax.BarzilaiBorwein(), gfjax.LBFGS()), "Barzilai"),
    ],
)
def test_senseless_flows_are_refused(make, cause):
    with pytest.raises(gfjax.InputError, match=cause):
        make()
