"""One attempt at a step. Single solves, batches, sweeps and training all run this.

An attempt moves by the pending dt and evaluates the point where it lands, once. If the step stands,
that evaluation also gives the next direction and dt. If not, dt shrinks. The very first attempt has
length zero, so the compiled loop holds a single copy of the energy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.trees import ratio, select, when
from gfjax.flow.field import Field
from gfjax.flow.move import Move, move, stay
from gfjax.flow.policies import RECENT, Recent, StepInfo
from gfjax.flow.scheme import Flow
from gfjax.flow.status import Code
from gfjax.manifold import Orbitals, Scalar, inner, norm, orthogonality_error
from gfjax.problem import Point, Problem

_MAX_REJECTIONS = 30


class Record(NamedTuple):
    """One row of the history: an iterate, and the step that reached it."""

    energy: Scalar
    gradient_norm: Scalar
    dt: Scalar
    time: Scalar
    zeta: Scalar
    orthogonality: Scalar
    gradient_evaluations: Int[Array, ""]
    hessian_products: Int[Array, ""]


class State(NamedTuple):
    point: Point
    record: Record
    info: StepInfo
    direction: Orbitals
    memory: Any  # the direction's
    dt: Scalar  # of the next attempt
    rejections: Int[Array, ""]  # since the last step
    evaluated: Bool[Array, ""]  # false while `point` holds only orbitals
    status: Int[Array, ""]

    @property
    def steps(self) -> Int[Array, ""]:
        return self.info.step


def initial_state(problem: Problem, flow: Flow, u: Orbitals) -> State:
    """The state whose first attempt evaluates U."""
    zero, none = jnp.zeros((), u.dtype), jnp.array(0, jnp.int32)
    terms = dict.fromkeys(problem.term_names(), zero)
    lagrange = jnp.zeros(u.shape[:-2] + u.shape[-1:] * 2, u.dtype)
    past = jnp.zeros(RECENT, u.dtype)
    return State(
        point=Point(u, zero, terms, jnp.zeros_like(u), lagrange),
        record=Record(zero, zero, zero, zero, zero, zero, none, none),
        info=StepInfo(none - 1, zero, zero, zero, zero, Recent(past, past, past, past, past)),
        direction=jnp.zeros_like(u),
        memory=flow.direction.empty_memory(u),
        dt=zero,
        rejections=none,
        evaluated=jnp.array(False),
        status=none + int(Code.running),
    )


def attempt(problem: Problem, flow: Flow, state: State, tol: Scalar) -> State:
    moved = when(state.evaluated, lambda: leave(problem, flow, state), stay(state.point))
    return arrive(problem, flow, state, moved, tol)


def leave(problem: Problem, flow: Flow, state: State, differentiable: bool = False) -> Move:
    """The first half of an attempt: the Cayley step."""

    def direction(g: Orbitals) -> Orbitals:
        return flow.direction(problem, state.point, state.memory, g)

    def new_field() -> Field:
        return Field(problem, state.point.u, state.direction, direction)

    return move(flow.auxiliary, new_field, state.point, state.dt, differentiable)


def arrive(
    problem: Problem, flow: Flow, state: State, moved: Move, tol: Scalar, replay: bool = False
) -> State:
    """The second half: evaluate, judge the step and plan the next.

    A `replay` repeats a step that is known to stand, in a form that can be differentiated.
    """
    old, dt, first = state.point, state.dt, ~state.evaluated
    if flow.step.needs_curvature:
        new, hessian = problem.linearize(moved.u)
    else:
        new = problem.evaluate(moved.u)
    s, y = new.u - old.u, new.gradient - old.gradient
    change = jnp.where(first, 0, _energy_change(problem, old, new))
    gradient_norm, orthogonality = norm(new.gradient), orthogonality_error(new.u)

    finite = jnp.isfinite(new.energy) & jnp.isfinite(gradient_norm)
    # A huge A makes the Woodbury system so ill-conditioned that rounding would leave the manifold.
    drift = orthogonality - state.record.orthogonality
    sound = moved.solved & finite & (drift <= 100 * jnp.finfo(s.dtype).eps * norm(old.u))
    accepted = first | replay | (sound & flow.step.accepts(state.info, dt, change))
    converged = accepted & finite & (gradient_norm <= tol)

    memory = flow.direction.remember(state.memory, s, y, accepted & ~first)
    d = flow.direction(problem, new, memory, new.gradient)
    curvature, needs_curvature = jnp.zeros_like(dt), accepted & finite & ~converged
    if flow.step.needs_curvature and replay:
        curvature = inner(d, hessian(d))
    elif flow.step.needs_curvature:
        curvature = when(needs_curvature, lambda: inner(d, hessian(d)), curvature)

    secant = jnp.where(first, 0, jnp.maximum(inner(s, y), 0))
    past = state.info.recent
    recent = Recent(
        energy=_push(0, past.energy - change),
        gradient_norm=_push(gradient_norm, past.gradient_norm),
        dt=_push(dt, past.dt),
        long=_push(ratio(jnp.maximum(-dt * inner(s, moved.gradient), 0), secant, 0), past.long),
        short=_push(ratio(secant, inner(y, d - state.direction), 0), past.short),
    )
    slope = inner(new.gradient, d)
    info = StepInfo(state.steps + 1, gradient_norm, norm(d), slope, curvature, recent)

    measured_zeta = ratio(-change, dt * state.info.slope, 1)
    counts = (
        state.record.gradient_evaluations + moved.gradients + 1,
        state.record.hessian_products
        + moved.hessian_products
        + (needs_curvature & flow.step.needs_curvature),
    )
    zeta = state.info.zeta(dt) if flow.step.needs_curvature else measured_zeta
    row = (new.energy, gradient_norm, dt, state.record.time + dt, zeta, orthogonality)
    point, row, info, d, next_dt = select(
        accepted,
        (new, row, info, d, jnp.asarray(flow.step(info), dt.dtype)),
        (old, state.record[:-2], state.info, state.direction, _shrink(dt, measured_zeta, sound)),
    )

    rejections = jnp.where(accepted, 0, state.rejections + 1)
    exhausted = rejections >= _MAX_REJECTIONS
    outcomes = {
        Code.converged: converged,
        Code.non_finite: (moved.solved & ~finite) | ~jnp.isfinite(next_dt),
        Code.inner_solve_failed: exhausted & ~moved.solved,
        Code.stalled: exhausted | (next_dt <= 0),
    }
    status = jnp.zeros_like(state.status)
    for code, applies in reversed(outcomes.items()):
        status = jnp.where(applies, int(code), status)
    record = Record(*row, *counts)
    return State(point, record, info, d, memory, next_dt, rejections, jnp.array(True), status)


def energy_noise(problem: Problem, point: Point) -> Scalar:
    """The size of energy difference, in the gradient's scaling, that rounding can fake."""
    magnitude = sum(jnp.abs(term) for term in point.terms.values()) / problem.gradient_scale
    return 50 * jnp.finfo(point.u.dtype).eps * magnitude


def _energy_change(problem: Problem, old: Point, new: Point) -> Scalar:
    """The difference of energies, or the trapezoid rule on the slopes where rounding drowns it."""
    s = new.u - old.u
    difference = (new.energy - old.energy) / problem.gradient_scale
    trapezoid = inner(old.gradient + new.gradient, s) / 2
    drowned = jnp.abs(difference) <= energy_noise(problem, old)
    trapezoid_is_exact = norm(s) ** 3 <= jnp.finfo(s.dtype).eps
    return jnp.where(drowned | trapezoid_is_exact, trapezoid, difference)


def _shrink(dt: Scalar, measured_zeta: Scalar, sound: Bool[Array, ""]) -> Scalar:
    """Go to the minimum of the parabola through the failed step, rounded to a power of two.

    The rounding makes the factor locally constant, so a trajectory stays differentiable.
    """
    halvings = jnp.clip(jnp.round(jnp.log2(2 * jnp.maximum(1 - measured_zeta, 1))), 1, 4)
    return dt * jax.lax.stop_gradient(0.5 ** jnp.where(sound, halvings, 1))


def _push(latest: Scalar | float, past: Float[Array, " recent"]) -> Float[Array, " recent"]:
    return jnp.concatenate([jnp.asarray(latest, past.dtype)[None], past[:-1]])
