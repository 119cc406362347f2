import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from tests.toys import approx, toy, toy_energy


@pytest.fixture(scope="module")
def solution():
    return gfjax.solve(toy())


def test_a_solution_reports_its_run(solution):
    assert solution.converged and solution.status == "converged"
    assert str(solution.status) == "converged"
    assert all(len(x) == solution.steps + 1 for x in jax.tree.leaves(solution.history))
    chex.assert_tree_all_finite(solution.history)
    assert solution.history.gradient_norm[-1] == solution.gradient_norm <= 1e-6
    assert solution.energy == approx(toy().energy(solution.orbitals), abs=1e-14)
    assert not solution.stability.checked
    for text in (repr(solution), solution._repr_html_()):
        assert f"{solution.energy:.10f}" in text and "not checked" in text


def test_jit_gives_the_same_run(solution):
    traced = jax.jit(gfjax.solve)(toy())
    assert traced.steps == solution.steps
    assert traced.energy == approx(solution.energy, abs=1e-13)


def test_the_step_limit_warns_and_shows(capfd):
    with pytest.warns(gfjax.ConvergenceWarning, match="max_steps"):
        stopped = gfjax.solve(toy(), max_steps=3, progress=True)
    assert stopped.steps == 3 and not stopped.converged
    assert "NOT CONVERGED" in repr(stopped)
    printed = capfd.readouterr()
    assert printed.out == "" and len(printed.err.splitlines()) == 1 + 4


def test_an_unreachable_tolerance_ends_with_a_status(solution):
    with pytest.warns(gfjax.ConvergenceWarning):
        stalled = gfjax.solve(toy(), tol=1e-30)
    assert not stalled.converged
    assert stalled.energy == approx(solution.energy, abs=1e-11)


@pytest.mark.parametrize("flow", [None, gfjax.gf_ex()])
def test_nan_ends_the_run_with_the_last_good_orbitals(flow, solution):
    def cliff(u, args):
        energy = toy_energy(u, args)
        return energy * jnp.where(energy < solution.energy + 0.05, jnp.nan, 1)

    problem = gfjax.from_energy(cliff, toy().initial_orbitals, toy().args)
    with pytest.warns(gfjax.ConvergenceWarning, match="non_finite"):
        ended = gfjax.solve(problem, flow)
    assert ended.steps > 0
    chex.assert_tree_all_finite((ended.orbitals, ended.history))
    assert ended.energy == approx(problem.energy(ended.orbitals), abs=1e-14)


@pytest.mark.parametrize(
    "flow",
    [
        gfjax.gf_ex(),
        gfjax.Flow(gfjax.Linear(0.0), gfjax.Backtracking(gfjax.Zeta(initial=0.4, theta=5.0))),
        gfjax.Flow(gfjax.ApproximateMidpoint(3), gfjax.Backtracking(gfjax.Fixed(3.0))),
        gfjax.Flow(gfjax.Verlet()),
    ],
)
@pytest.mark.filterwarnings("ignore::gfjax.ConvergenceWarning")
def test_counts_are_true_and_no_point_is_evaluated_twice(flow):
    seen = []

    def watched(u, args):
        jax.debug.callback(lambda v: seen.append(np.asarray(v).tobytes()), u)
        return toy_energy(u, args)

    problem = gfjax.from_energy(watched, toy().initial_orbitals, toy().args)
    jax.effects_barrier()
    seen.clear()
    counted = gfjax.solve(problem, flow, max_steps=5).gradient_evaluations
    jax.effects_barrier()
    assert len(set(seen)) == len(seen) == counted


def test_a_notebook_can_add_a_mapping_and_a_policy(solution):
    class Heun(gfjax.Mapping):
        weight: float

        def __call__(self, field, dt):
            return field.u - self.weight * dt * field(field.u - dt / 4 * field.r)

    class Cauchy(gfjax.StepPolicy):
        needs_curvature = True

        def __call__(self, info):
            return jnp.minimum(0.2, info.slope / jnp.abs(info.curvature))

    own = gfjax.solve(toy(), gfjax.Flow(Heun(0.5), Cauchy()))
    assert own.energy == approx(solution.energy, abs=1e-10)
    assert own.gradient_evaluations == 3 * own.steps + 1
    assert own.hessian_products == own.steps


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"problem": "water"}, "gaussian_problem"),
        ({"flow": "gf-ex"}, "Flow"),
        ({"tol": float("nan")}, "tol"),
        ({"tol": -1e-6}, "tol"),
        ({"max_steps": -1}, "max_steps"),
        ({"problem": eqx.tree_at(lambda p: p.initial_orbitals, toy(), np.ones((12, 3)))}, "orthon"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(gfjax.InputError, match=cause):
        gfjax.solve(**{"problem": toy(), **arguments})


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: gfjax.solve(gfjax.stack([toy(0), toy(1)])), "vmap"),
        (lambda: gfjax.solve_many([gfjax.stack([toy(0), toy(1)])]), "vmap"),
        (lambda: gfjax.solve(toy(), gfjax.stack([gfjax.gf_ex()] * 3)), "vmap"),
        (lambda: gfjax.solve(toy(), gfjax.Flow(gfjax.Extrapolated([0.1, 0.2, 0.5]))), "vmap"),
        (lambda: gfjax.solve(toy(), tol=[1e-6, 1e-8]), "vmap"),
        (lambda: jax.jit(gfjax.solve)(toy(), stable=True), "static_argnames"),
        (lambda: jax.jit(gfjax.solve)(toy(), max_steps=50), "static_argnames"),
        (lambda: jax.jit(gfjax.unroll)(toy(), None, 5), "static_argnames"),
    ],
)
def test_misplaced_batches_and_traced_options_are_refused(call, remedy):
    with pytest.raises(gfjax.InputError, match=remedy):
        call()
