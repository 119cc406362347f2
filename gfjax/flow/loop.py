"""The loop: attempts until the stopping rule holds. It can pause after any step and go on."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from gfjax._support.trees import when
from gfjax.flow.scheme import Flow
from gfjax.flow.stability import Stability, check_and_escape, resolution, unchecked
from gfjax.flow.status import Code
from gfjax.flow.step import Record, State, attempt, initial_state
from gfjax.manifold import Scalar
from gfjax.problem import Problem

# Called on the host after each attempt, with the step count, its record and whether it stood.
Reporter = Callable[[Int[Array, ""], Record, Bool[Array, ""]], None]


class Run(NamedTuple):
    """All that a paused solve needs to go on."""

    state: State
    history: Record  # a row for each iterate, with room for the step limit
    stability: Stability


def begin(problem: Problem, flow: Flow, max_steps: int) -> Run:
    u = problem.initial_orbitals
    state = initial_state(problem, flow, u)
    return Run(state, empty_history(state.record, max_steps), unchecked(u.dtype))


def empty_history(record: Record, max_steps: int) -> Record:
    def column(entry: Array) -> Array:
        unreached = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return jnp.full(max_steps + 1, unreached, entry.dtype)

    return jax.tree.map(column, record)


def advance(
    problem: Problem,
    flow: Flow,
    run: Run,
    tol: Scalar,
    until: Int[Array, ""] | int,
    stable: bool,
    report: Reporter | None = None,
) -> Run:
    """Go on until the run ends or has taken `until` steps in all."""
    max_steps = len(run.history.energy) - 1
    if stable:
        tol = jnp.minimum(tol, resolution(tol.dtype) / 10)

    def flowing(run: Run) -> Bool[Array, ""]:
        state = run.state
        has_room = (state.steps < jnp.minimum(until, max_steps)) | ~state.evaluated
        return (state.status == int(Code.running)) & has_room

    def recorded(run: Run, state: State) -> Run:
        history = jax.tree.map(lambda h, x: h.at[state.steps].set(x), run.history, state.record)
        return Run(state, history, run.stability)

    def one_attempt(run: Run) -> Run:
        state = attempt(problem, flow, run.state, tol)
        if report is not None:
            jax.debug.callback(report, state.steps, state.record, state.rejections == 0)
        return recorded(run, state)

    def awaits_check(run: Run) -> Bool[Array, ""]:
        return (run.state.status == int(Code.converged)) & ~run.stability.checked

    def flow_then_check(run: Run) -> Run:
        run = jax.lax.while_loop(flowing, one_attempt, run)

        def check() -> Run:
            may_step = run.state.steps < max_steps
            state, stability = check_and_escape(problem, flow, run.state, run.stability, may_step)
            return recorded(run._replace(stability=stability), state)

        return when(awaits_check(run), check, run)

    if stable:
        return jax.lax.while_loop(lambda r: flowing(r) | awaits_check(r), flow_then_check, run)
    return jax.lax.while_loop(flowing, one_attempt, run)
