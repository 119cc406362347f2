"""The paper's Algorithm 1. Solves, batches, sweeps, `unroll` and training all run `attempt`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.checks import orthonormal_within
from gfjax._support.errors import InputError
from gfjax._support.trees import ratio, select, when
from gfjax.flow.auxiliary import Auxiliary, at_iterate, auxiliary_point
from gfjax.flow.policies import Recent, StepInfo
from gfjax.flow.scheme import Flow
from gfjax.flow.state import State, unevaluated
from gfjax.flow.status import Code, first_that_holds
from gfjax.flow.stopping import energy_noise, judged, meets
from gfjax.manifold import Orbitals, Scalar, cayley_increment, inner, norm, orthogonality_error
from gfjax.problem import Operator, Point, Problem

_MAX_REJECTIONS = 30


def attempt(problem: Problem, flow: Flow, state: State, tol: Scalar | float) -> State:
    """One turn of Algorithm 1: the next iterate, or this one with a shorter dt to try.

    The first attempt of a run has length zero and evaluates the start, so that a compiled loop
    holds one copy of the energy.
    """
    dt = jnp.where(state.rejections == 0, proposed_dt(flow, state), state.retry_dt)
    auxiliary = auxiliary_point(problem, flow, state, dt, differentiable=False)
    u, rounding = _cayley_step(problem, state, auxiliary, dt)
    trial = _evaluate(problem, flow, state, auxiliary, dt, u, rounding)
    accepted = ~state.evaluated | (trial.is_valid & flow.step.accepts(state.info, dt, trial.change))
    advanced = _advanced(problem, flow, state, trial, accepted, meets(trial.gradient_norm, tol))
    return judged(_either(accepted, advanced, _shrunk(state, trial)), tol)


def replay(problem: Problem, flow: Flow, state: State, dt: Scalar) -> State:
    """A step that is known to be accepted, in a form that can be differentiated."""
    auxiliary = auxiliary_point(problem, flow, state, dt, differentiable=True)
    u, rounding = _cayley_step(problem, state, auxiliary, dt)
    trial = _evaluate(problem, flow, state, auxiliary, dt, u, rounding)
    return _advanced(problem, flow, state, trial)


def first_state(problem: Problem, flow: Flow) -> State:
    """What the first attempt gives, in a form that can be differentiated."""
    state = unevaluated(problem, flow, problem.initial_orbitals)
    start = (at_iterate(state), state.dt, state.orbitals, state.rounding)
    return _advanced(problem, flow, state, _evaluate(problem, flow, state, *start))


def proposed_dt(flow: Flow, state: State) -> Scalar:
    dt = jnp.asarray(flow.step(state.info), state.dt.dtype)
    if dt.shape != ():
        raise InputError(f"The step policy returned shape {dt.shape}; return one number, dt.")
    return jnp.where(state.evaluated, dt, 0)


def _cayley_step(
    problem: Problem, state: State, auxiliary: Auxiliary, dt: Scalar
) -> tuple[Orbitals, Orbitals]:
    """The new orbitals, and what their sum lost to rounding (Kahan's compensated summation)."""
    u, v = state.orbitals, auxiliary.v
    increment = cayley_increment(u, v, problem.generator(v, auxiliary.direction), dt)
    increment += state.rounding
    u_next = u + increment
    # The barrier keeps XLA from simplifying the loss to zero.
    before, change, after = jax.lax.optimization_barrier(
        jax.lax.stop_gradient((u, increment, u_next))
    )
    return u_next, change - (after - before)


class _Trial(NamedTuple):
    """An attempt, evaluated where it lands."""

    dt: Scalar
    auxiliary: Auxiliary
    point: Point
    rounding: Orbitals
    hessian: Operator | None
    gradient_norm: Scalar
    orthogonality: Scalar
    change: Scalar  # of the energy, in the gradient's scaling
    zeta: Scalar  # the fall in energy over the fall that the slope predicts
    is_finite: Bool[Array, ""]
    is_valid: Bool[Array, ""]  # whether the policy may accept it


def _evaluate(
    problem: Problem,
    flow: Flow,
    state: State,
    auxiliary: Auxiliary,
    dt: Scalar,
    u: Orbitals,
    rounding: Orbitals,
) -> _Trial:
    point, hessian = (
        problem.linearize(u) if flow.step.needs_curvature else (problem.evaluate(u), None)
    )
    change = jnp.where(state.evaluated, _energy_change(problem, state.point, point), 0)
    zeta = ratio(-change, dt * state.info.slope, 1)
    sizes = gradient_norm, orthogonality = norm(point.gradient), orthogonality_error(u)
    is_finite = jnp.isfinite(point.energy) & jnp.isfinite(gradient_norm)
    # A huge A makes the Woodbury system so ill-conditioned that rounding would leave the manifold.
    drift = orthogonality - state.row.orthogonality
    is_valid = (dt > 0) & auxiliary.solved & is_finite
    is_valid &= drift <= 100 * jnp.finfo(u.dtype).eps * norm(state.orbitals)
    return _Trial(
        dt, auxiliary, point, rounding, hessian, *sizes, change, zeta, is_finite, is_valid
    )


def _energy_change(problem: Problem, old: Point, new: Point) -> Scalar:
    """The difference of energies or, below rounding, the trapezoid rule on the slopes."""
    s = new.u - old.u
    difference = (new.energy - old.energy) / problem.gradient_scale
    trapezoid = inner(old.gradient + new.gradient, s) / 2
    is_below_rounding = jnp.abs(difference) <= energy_noise(problem, old)
    trapezoid_is_exact = norm(s) ** 3 <= jnp.finfo(s.dtype).eps
    return jnp.where(is_below_rounding | trapezoid_is_exact, trapezoid, difference)


def _advanced(
    problem: Problem,
    flow: Flow,
    state: State,
    trial: _Trial,
    accepted: Bool[Array, ""] | None = None,
    is_last: Bool[Array, ""] | None = None,
) -> State:
    """The state at the trial point, with its direction and what the policy will be told.

    Given `accepted` and `is_last`, it skips a Hessian product that no step would use.
    """
    point, auxiliary, dt = trial.point, trial.auxiliary, trial.dt
    s, y = point.u - state.orbitals, point.gradient - state.gradient
    keep = state.evaluated if accepted is None else state.evaluated & accepted
    keep &= flow.direction.learns_from(problem, s)
    memory = flow.direction.remember(state.memory, s, y, keep)
    d = flow.direction(problem, point, memory, point.gradient)

    curvature, products = None, jnp.int32(0)
    if (hessian := trial.hessian) is not None:
        if accepted is None or is_last is None:
            curvature, products = inner(d, hessian(d)), jnp.int32(1)
        else:
            wanted = accepted & trial.is_finite & ~is_last
            curvature = when(wanted, lambda: inner(d, hessian(d)), jnp.zeros_like(dt))
            products = wanted.astype(jnp.int32)

    recent = _recent(state, trial, s, y, d)
    slope = inner(point.gradient, d)
    info = StepInfo(state.steps + 1, trial.gradient_norm, norm(d), slope, curvature, recent)
    row = dataclasses.replace(
        state.row,
        energy=point.energy,
        gradient_norm=trial.gradient_norm,
        dt=dt,
        time=state.row.time + dt,
        zeta=trial.zeta if hessian is None else state.info.zeta(dt),
        orthogonality=trial.orthogonality,
    )
    return state.replace(
        point=point,
        row=row,
        info=info,
        direction=d,
        memory=memory,
        mapping_memory=auxiliary.memory,
        rounding=trial.rounding,
        rejections=jnp.zeros_like(state.rejections),
        evaluated=jnp.array(True),
        code=_fault_of_start(problem, state, trial),
    ).with_work(auxiliary.gradients + 1, auxiliary.hessian_products + products)


def _recent(state: State, trial: _Trial, s: Orbitals, y: Orbitals, d: Orbitals) -> Recent:
    def push(latest: Scalar | float, past: Float[Array, " recent"]) -> Float[Array, " recent"]:
        return jnp.concatenate([jnp.asarray(latest, past.dtype)[None], past[:-1]])

    past, secant = state.info.recent, jnp.where(state.evaluated, jnp.maximum(inner(s, y), 0), 0)
    squared_step = jnp.maximum(-trial.dt * inner(s, trial.auxiliary.gradient), 0)
    return Recent(
        energy=push(0, past.energy - trial.change),
        gradient_norm=push(trial.gradient_norm, past.gradient_norm),
        dt=push(trial.dt, past.dt),
        long=push(ratio(squared_step, secant, 0), past.long),
        short=push(ratio(secant, inner(y, d - state.direction), 0), past.short),
    )


def _fault_of_start(problem: Problem, state: State, trial: _Trial) -> Int[Array, ""]:
    """What eager code refuses before a run, and traced code finds only here."""
    is_start, within = state.steps < 0, orthonormal_within(trial.dt.dtype)
    outside = norm(jnp.where(problem.basis_mask[:, None], 0, trial.point.u))
    faults = {
        Code.non_finite: ~trial.is_finite,
        Code.not_invariant: jnp.logical_not(problem.passed_invariance_check),
        Code.not_orthonormal: is_start & (trial.orthogonality > within),
        Code.outside_basis: is_start & (outside > within),
    }
    return first_that_holds(faults)


def _shrunk(state: State, trial: _Trial) -> State:
    """Aim at the minimum of the parabola through the rejected step, rounded to a power of two.

    The rounding makes the factor locally constant, so a trajectory stays differentiable.
    """
    halvings = jnp.clip(jnp.round(jnp.log2(2 * jnp.maximum(1 - trial.zeta, 1))), 1, 4)
    auxiliary, rejections = trial.auxiliary, state.rejections + 1
    exhausted = rejections >= _MAX_REJECTIONS
    failures = {
        Code.dt_not_positive: trial.dt <= 0,
        Code.non_finite: ~jnp.isfinite(trial.dt) | (auxiliary.solved & ~trial.is_finite),
        Code.inner_solve_failed: exhausted & ~auxiliary.solved,
        Code.stalled: exhausted,
    }
    return state.replace(
        retry_dt=trial.dt * 0.5 ** jnp.where(trial.is_valid, halvings, 1),
        rejections=rejections,
        unsolved_steps=state.unsolved_steps + ((rejections == 1) & ~auxiliary.solved),
        code=first_that_holds(failures),
    ).with_work(auxiliary.gradients + 1, auxiliary.hessian_products)


def _either(accepted: Bool[Array, ""], advanced: State, shrunk: State) -> State:
    """The direction's memory is large, and has made this choice in place."""
    chosen = select(accepted, advanced.replace(memory=None), shrunk.replace(memory=None))
    return chosen.replace(memory=advanced.memory)
