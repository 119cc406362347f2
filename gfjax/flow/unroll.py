"""`unroll`: a fixed number of steps, differentiable through the trajectory."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from gfjax._support.compiling import jit
from gfjax._support.parameters import Number, count
from gfjax._support.trees import full_precision
from gfjax.flow.algorithm import first_state
from gfjax.flow.loop import Log, Recorder, Run, log_row
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution, solution_of
from gfjax.flow.solve import checked_recorder, prepared
from gfjax.flow.stability import unchecked
from gfjax.flow.state import State
from gfjax.flow.stepping import accepted_step
from gfjax.flow.stopping import judged
from gfjax.flow.user_code import code_key
from gfjax.manifold import Scalar
from gfjax.problem import Problem

_ONE_LEVEL = 32  # up to this many steps, every state is kept


def unroll(
    problem: Problem,
    flow: Flow | None,
    steps: int,
    tol: Number | None = None,
    *,
    record: Recorder | None = None,
) -> Solution:
    """Take exactly `steps` of the steps that `solve` takes: a `scan` of `step`.

    Args:
        problem: Any problem.
        flow: None is the default flow.
        steps: How many. Once no step can be accepted, the rest have length zero.
        tol: It only decides the status.
        record: A function of the state, as for `solve`.

    Returns:
        A solution that is differentiable, history and records included, in forward and reverse
        mode with respect to the numbers of the flow and the problem. Memory grows as √steps.

    Example:
        >>> import gfjax, jax, jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> loss = lambda dt: gfjax.unroll(problem, gfjax.Flow(step=gfjax.Fixed(dt)), 3).energy
        >>> print(jax.grad(loss)(0.1) < 0)  # longer steps would get further
        True
    """
    flow, tol = prepared(problem, flow, tol)
    steps, record = count(steps, "steps", least=0), checked_recorder(record)
    return _unroll(problem, flow, tol, steps, record, key=code_key(problem, flow, record))


@jit
@full_precision
def _unroll(
    problem: Problem, flow: Flow, tol: Scalar, steps: int, record: Recorder | None
) -> Solution:
    start = judged(first_state(problem, flow), tol)
    state, log = take_steps(problem, flow, start, steps, tol, record)
    log = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), log_row(start, record), log)
    return solution_of(problem, flow, Run(state, unchecked(problem)), log)


def take_steps(
    problem: Problem,
    flow: Flow,
    state: State,
    steps: int,
    tol: Scalar | float,
    record: Recorder | None = None,
) -> tuple[State, Log]:
    """The state after so many steps, and the row of each. Reverse mode recomputes the steps."""
    inner = steps if steps <= _ONE_LEVEL else math.isqrt(steps - 1) + 1
    outer = -(-steps // max(inner, 1))

    def one(old: State, wanted: Bool[Array, ""]) -> tuple[State, Log]:
        new = judged(accepted_step(problem, flow, old, wanted), tol)
        stayed = wanted & (new.steps == old.steps)
        row = dataclasses.replace(new.row, dt=jnp.where(stayed, 0, new.dt))
        new = eqx.tree_at(lambda s: s.info.step, new.replace(row=row), new.steps + stayed)
        return new, log_row(new, record)

    def stretch(state: State, wanted: Bool[Array, " inner"]) -> tuple[State, Log]:
        return jax.lax.scan(one, state, wanted)

    wanted = jnp.arange(outer * inner) < steps
    if outer <= 1:
        return stretch(state, wanted)
    state, log = jax.lax.scan(jax.checkpoint(stretch), state, wanted.reshape(outer, inner))
    return state, jax.tree.map(lambda x: x.reshape(outer * inner, *x.shape[2:])[:steps], log)
