"""The one stopping rule."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from gfjax.flow.policies import Fixed
from gfjax.flow.scheme import Flow
from gfjax.flow.state import State
from gfjax.flow.status import Code, first_that_holds
from gfjax.manifold import Scalar, norm, skew_part
from gfjax.problem import Point, Problem

NEVER = -1.0  # a tolerance that no gradient norm meets


class Rule(NamedTuple):
    """When a run ends. The numbers are arrays, so that new ones need no compilation."""

    tol: Scalar
    max_steps: Int[Array, ""]
    stable: bool

    @classmethod
    def of(cls, tol: Scalar, max_steps: int, stable: bool) -> "Rule":
        return cls(tol, np.asarray(max_steps, np.int32), stable)  # type: ignore[arg-type]


def meets(gradient_norm: Scalar, tol: Scalar | float) -> Bool[Array, ""]:
    return gradient_norm <= tol


def judged(state: State, tol: Scalar | float) -> State:
    """With the status that `tol` gives it. A run that has failed stays so."""
    lagrange, is_met = state.point.lagrange, meets(state.gradient_norm, tol)
    # The skew part of Λ is the gradient among the columns, which invariance makes zero.
    rotates = norm(skew_part(lagrange)) > 10 * tol + jnp.finfo(lagrange.dtype).eps ** 0.5 * norm(
        lagrange
    )
    was = {code: state.code == int(code) for code in Code}
    is_open = (
        was[Code.running] | was[Code.converged] | was[Code.stalled] | was[Code.dt_not_positive]
    )
    is_met &= is_open & state.evaluated
    outcomes = {
        Code.not_invariant: is_met & rotates,
        Code.converged: is_met,
        Code.running: was[Code.converged],
    }
    return state.replace(code=first_that_holds(outcomes, state.code))


def is_running(state: State) -> Bool[Array, ""]:
    return state.code == int(Code.running)


def final_code(problem: Problem, flow: Flow, state: State) -> Int[Array, ""]:
    """The status of a run that goes no further."""
    is_unstable = _is_unstable(problem, flow, state) & is_running(state)
    outcomes = {Code.dt_unstable: is_unstable, Code.max_steps: is_running(state)}
    return first_that_holds(outcomes, state.code)


def energy_noise(problem: Problem, point: Point) -> Scalar:
    """The size of energy difference, in the gradient's scaling, that rounding can fake."""
    magnitude = sum(jnp.abs(term) for term in point.terms.values()) / problem.gradient_scale
    return 50 * jnp.finfo(point.u.dtype).eps * magnitude


def _is_unstable(problem: Problem, flow: Flow, state: State) -> Bool[Array, ""]:
    """Steps of one length, if it is stable, each lower the energy by about dt ⟨g, D⟩."""
    recent = state.info.recent
    is_fixed = isinstance(flow.step, Fixed) | jnp.all(recent.dt == recent.dt[0])
    expected = state.dt * state.info.slope
    least_fall = jnp.min(jnp.diff(recent.energy))
    is_resolved = (state.steps >= len(recent.dt)) & (expected > energy_noise(problem, state.point))
    return is_fixed & is_resolved & (least_fall < 1e-4 * expected)
