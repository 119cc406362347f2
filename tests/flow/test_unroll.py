import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import gfjax
from gfjax._support.compiling import jit
from tests.toys import approx, central_difference, column, follow, toy, toy_energy

# Steps long enough for the ζ rule to fall back, and for backtracking to reject.
FLOWS = {
    "extrapolated": gfjax.Flow(gfjax.Extrapolated(0.4), gfjax.Zeta(initial=0.9, theta=0.5)),
    "linear": gfjax.Flow(gfjax.Linear(0.4, inner_tol=1e-13), gfjax.Fixed(0.3)),
    "verlet": gfjax.Flow(gfjax.Verlet(inner_tol=1e-13), gfjax.Fixed(0.2)),
    "sweeps": gfjax.Flow(gfjax.ApproximateMidpoint(2), gfjax.Backtracking(gfjax.Fixed(2.0))),
    "cayley": gfjax.Flow(gfjax.CayleyExtrapolated(0.2), gfjax.BarzilaiBorwein()),
    "lbfgs": gfjax.Flow(direction=gfjax.LBFGS()),
}


def loss(problem, flow, steps):
    solution = gfjax.unroll(problem, flow, steps)
    return solution.energy + jnp.mean(jnp.log(solution.history.gradient_norm))


@pytest.mark.parametrize("name", FLOWS)
def test_reverse_mode_in_every_number_matches_differences_of_solve(name):
    start, rebuild = ravel_pytree((toy(), FLOWS[name]))
    random = np.random.default_rng(0)
    change = rebuild(start * random.normal(size=len(start)))
    # A symmetric matrix stays symmetric, and the initial orbitals stay orthonormal.
    change = eqx.tree_at(lambda c: c[0].initial_orbitals, change, replace_fn=jnp.zeros_like)
    change = ravel_pytree(change)[0]

    def by_solve(t):
        solution = follow(*rebuild(start + t * change), 6)
        return solution.energy + np.mean(np.log(column(solution, "gradient_norm")))

    value, gradient = jit(jax.value_and_grad(lambda x: loss(*rebuild(x), 6)))(start)
    assert value == approx(by_solve(0.0), abs=1e-10)
    assert gradient @ change == approx(central_difference(by_solve, 0.0, 1e-6), rel=1e-5)


@pytest.mark.parametrize(("mapping", "steps"), [(gfjax.Linear, 4), (gfjax.Extrapolated, 37)])
def test_forward_mode_and_nested_checkpoints(mapping, steps):
    problem = toy()

    def flow(x):
        return gfjax.Flow(mapping(x), gfjax.Fixed(0.05))

    solution, tangent = jit(
        lambda x: jax.jvp(lambda x: gfjax.unroll(problem, flow(x), steps), (x,), (1.0,))
    )(np.asarray(0.4))
    expected = central_difference(lambda x: follow(problem, flow(x), steps).energy, 0.4, 1e-4)
    assert solution.steps == steps == len(solution.history.energy) - 1
    assert solution.status == "max_steps"
    assert tangent.energy == approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["extrapolated", "lbfgs"])
def test_gradients_stay_finite_once_converged(name):
    exact = gfjax.from_energy(toy_energy, np.eye(12, 3), (np.diag(np.arange(12.0) // 3), 0.0))
    near = toy().with_initial_orbitals(follow(toy(), FLOWS["lbfgs"], 100, 1e-14).orbitals)

    def outcome(flow, problem):
        solution = gfjax.unroll(problem, flow, 40)
        return solution.energy + solution.gradient_norm, solution

    gradient = jit(jax.grad(outcome, (0, 1), has_aux=True))
    for problem in (exact, near):
        derivatives, solution = gradient(FLOWS[name], problem)
        chex.assert_tree_all_finite(derivatives)
        assert solution.converged and solution.steps == 40
