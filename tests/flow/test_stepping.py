import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from tests.toys import approx, central_difference, follow, toy


class TwoStage(gfjax.Mapping):
    m: float

    def __call__(self, field, dt):
        return field.u - self.m * dt * field(field.u - self.m * dt / 2 * field.r)


class Momentum(gfjax.Direction):
    """Remembers, so that its memory must be carried."""

    weight: float

    def empty_memory(self, u):
        return jnp.ones((), u.dtype)

    def remember(self, memory, s, y, keep):
        return jnp.where(keep, memory + self.weight, memory)

    def __call__(self, problem, point, memory, g):
        return memory * g


FLOWS = {
    "default": None,
    "gf-ex": gfjax.gf_ex(),
    "implicit": gfjax.Flow(gfjax.Linear(0.5), gfjax.Backtracking(gfjax.Fixed(4.0))),
    "learned": gfjax.load_policy(),
    "own": gfjax.Flow(TwoStage(0.5), gfjax.Backtracking(gfjax.Fixed(1.0)), Momentum(0.1)),
}


@pytest.mark.parametrize("name", FLOWS)
def test_n_steps_reach_the_iterate_of_solve(name):
    problem, flow = toy(), FLOWS[name]
    state = gfjax.init(problem, flow)
    for n in range(7):
        expected = follow(problem, flow, n)
        np.testing.assert_allclose(state.orbitals, expected.orbitals, atol=1e-11)
        assert state.steps == n and state.status == "running"
        assert state.energy == approx(expected.energy, abs=1e-11)
        assert state.gradient_evaluations == expected.gradient_evaluations
        state = gfjax.step(problem, flow, state)


def test_a_loop_by_hand_stops_where_solve_does_and_can_go_on():
    state = gfjax.init(toy())
    while state.status == "running":
        state = gfjax.step(toy(), None, state)
    assert state.status == "converged" and state.steps == gfjax.solve(toy()).steps
    further = gfjax.step(toy(), None, state)
    assert further.steps == state.steps + 1 and further.gradient_norm < state.gradient_norm
    assert f"steps={state.steps}" in repr(state)


def test_scan_vmap_and_grad_of_step():
    def flow(m):
        return gfjax.Flow(TwoStage(m), gfjax.Backtracking(gfjax.Fixed(2 * m)))

    def loss(m):
        def one(state, _):
            return gfjax.step(toy(), flow(m), state), None

        return jax.lax.scan(one, gfjax.init(toy(), flow(m)), length=4)[0].energy

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(jnp.array([0.3, 0.7]))
    for m, value, slope in zip((0.3, 0.7), values, slopes, strict=True):
        assert value == approx(follow(toy(), flow(m), 4).energy, abs=1e-12)
        expected = central_difference(lambda m: follow(toy(), flow(m), 4).energy, m, 1e-6)
        assert slope == approx(expected, rel=1e-6)


def test_a_step_takes_the_numbers_of_the_flow_that_it_is_given():
    state = gfjax.init(toy(), gfjax.Flow(step=gfjax.Fixed(0.1)))
    assert gfjax.step(toy(), gfjax.Flow(step=gfjax.Fixed(0.03)), state).dt == 0.03
    other = gfjax.Flow(None, gfjax.Fixed(0.1), gfjax.Preconditioned())
    with pytest.raises(gfjax.InputError, match="another problem or kind of flow"):
        gfjax.step(toy(), other, state)
    with pytest.raises(gfjax.InputError, match="gfjax.init"):
        gfjax.step(toy(), other, state.orbitals)


def observe(state):
    return {"u": state.orbitals, "more": (state.steps, 2 * state.energy)}


@pytest.mark.parametrize(
    "run",
    [
        lambda flow: gfjax.solve(toy(), flow, 1e-5, record=observe),
        lambda flow: jax.jit(functools.partial(gfjax.solve, tol=1e-5, record=observe))(toy(), flow),
        lambda flow: gfjax.unroll(toy(), flow, 70, record=observe),
    ],
)
def test_a_record_has_a_row_for_each_row_of_the_history(run):
    solution = run(gfjax.Flow(step=gfjax.Fixed(0.1)))
    end, (steps, doubled) = int(solution.steps) + 1, solution.recorded["more"]
    assert end > 70  # several pieces of an eager solve
    np.testing.assert_array_equal(doubled, 2 * solution.history.energy)
    np.testing.assert_array_equal(steps[:end], np.arange(end))
    np.testing.assert_array_equal(solution.recorded["u"][0], toy().initial_orbitals)
    np.testing.assert_array_equal(solution.recorded["u"][end - 1], solution.orbitals)


def test_own_parts_stack_and_a_member_is_the_lone_solve():
    flows = [gfjax.Flow(TwoStage(m), gfjax.Fixed(0.1), Momentum(0)) for m in (0.25, 1)]
    batch = jax.vmap(gfjax.solve, (None, 0))(toy(), gfjax.stack(flows))
    for member, flow in zip(batch, flows, strict=True):
        alone = gfjax.solve(toy(), flow)
        np.testing.assert_allclose(member.history.energy, alone.history.energy, atol=1e-13)
    with pytest.raises(gfjax.InputError, match="not a batch"):
        batch[-1][0]


def test_a_flow_prints_its_numbers():
    assert repr(gfjax.Flow(TwoStage(0.25))) == (
        "Flow(auxiliary=TwoStage(m=0.25), step=Zeta(initial=0.1, eta=0.0001, theta=0.8), "
        "direction=Gradient())"
    )


def creep_and_its_bound(solution):
    """How far ‖UᵀU - I‖ rose, and what one rounding of U and that of the measurement can add.

    Each entry of UᵀU takes eps from the first and n eps/2 from the second. Without compensated
    summation, the two runs below exceed this 100 times and 5 times.
    """
    errors, (n, k) = np.asarray(solution.history.orthogonality), solution.orbitals.shape
    return errors.max() - errors[0], k * (n + 2) * np.finfo(float).eps / 2


def test_orthogonality_does_not_creep_at_the_rounding_floor():
    solution = follow(toy(), gfjax.Flow(step=gfjax.Fixed(0.1)), 12_000)
    creep, bound = creep_and_its_bound(solution)
    assert solution.steps == 12_000 and creep < bound


def test_optimised_code_keeps_the_energy_and_the_compensated_sum(optimised):
    problem = gfjax.gaussian_problem("H2O", "sto-3g", "lda,vwn", grid_level=0)
    solution = follow(problem, gfjax.Flow(step=gfjax.Fixed(0.05)), 3000)
    reference = problem.origin.mean_field.copy().run(conv_tol=1e-12)
    assert solution.energy == approx(reference.e_tot, abs=1e-10)
    creep, bound = creep_and_its_bound(solution)
    assert creep < bound


def test_what_a_run_returns_prints_its_numbers():
    solution, state = gfjax.solve(toy(), stable=True), gfjax.init(toy())
    assert f"lowest_eigenvalue={solution.stability.lowest_eigenvalue:.6g}" in repr(
        solution.stability
    )
    assert f"energy=[{solution.history.energy[0]:.6g}, " in repr(solution.history)
    assert f"gradient_norm={state.gradient_norm:.6g}" in repr(state.info)
