"""The one loop: attempts until the stopping rule holds. It can pause after any step and go on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from gfjax._support.devices import holds_anywhere, is_on_one_of_many
from gfjax._support.errors import InputError
from gfjax._support.trees import when
from gfjax.flow.algorithm import attempt
from gfjax.flow.scheme import Flow
from gfjax.flow.stability import Stability, check_and_escape, unchecked
from gfjax.flow.state import History, State, unevaluated
from gfjax.flow.status import Code
from gfjax.flow.stopping import Rule, is_running
from gfjax.problem import Problem

Recorder = Callable[[State], Any]
# Called on the host after each attempt, with the step count, its row and whether it was accepted.
Reporter = Callable[[Int[Array, ""], History, Bool[Array, ""]], None]


class Run(NamedTuple):
    """All that a paused solve needs to go on."""

    state: State
    stability: Stability


class Log(NamedTuple):
    """A row for each iterate."""

    history: History
    recorded: Any


Carry = tuple[Run, Log | None]


def begin(problem: Problem, flow: Flow) -> Run:
    u = problem.initial_orbitals
    return Run(unevaluated(problem, flow, u), unchecked(problem))


def log_row(state: State, record: Recorder | None) -> Log:
    recorded = None if record is None else record(state)
    if not all(map(eqx.is_array_like, jax.tree.leaves(recorded))):
        raise InputError(f"record returned {recorded!r:.60}; return arrays, in any pytree.")
    return Log(state.row, jax.tree.map(jnp.asarray, recorded))


def advance(
    problem: Problem,
    flow: Flow,
    run: Run,
    rule: Rule,
    until: Int[Array, ""] | int,
    rows: int = 0,
    record: Recorder | None = None,
    report: Reporter | None = None,
) -> Carry:
    """Go on until the run ends or has taken `until` steps in all.

    The log has so many `rows`. The first is for the iterate at which the run stands now, and what
    is recorded of that one is filled in only if it is evaluated here.
    """
    first = jnp.maximum(run.state.steps, 0)

    def written(columns: Any, state: State, row: Any) -> Any:
        index = jnp.maximum(state.steps - first, 0)
        return jax.tree.map(lambda column, x: column.at[index].set(x), columns, row)

    def with_history(log: Log | None, state: State) -> Log | None:
        return log and log._replace(history=written(log.history, state, state.row))

    def is_flowing(carry: Carry) -> Bool[Array, ""]:
        state = carry[0].state
        has_room = state.steps < jnp.minimum(until, rule.max_steps)
        return is_running(state) & (has_room | ~state.evaluated)

    def one_attempt(carry: Carry) -> Carry:
        (state, stability), log = carry
        state = attempt(problem, flow, state, stability.tightened(problem, rule))
        if report is not None:
            jax.debug.callback(report, state.steps, state.row, state.rejections == 0)
        return Run(state, stability), log and written(log, state, log_row(state, record))

    def awaits_check(carry: Carry) -> Bool[Array, ""]:
        state, stability = carry[0]
        return (state.code == int(Code.converged)) & ~stability.checked

    def attempts(carry: Carry) -> Carry:
        if not is_on_one_of_many():
            return jax.lax.while_loop(is_flowing, one_attempt, carry)
        # XLA ends the process when a CPU device has waited a minute for another. So the devices of
        # a sharded stack meet after each attempt, until the last has finished.
        return jax.lax.while_loop(
            lambda c: holds_anywhere(is_flowing(c)),
            lambda c: when(is_flowing(c), lambda: one_attempt(c), c),
            carry,
        )

    def flow_then_check(carry: Carry) -> Carry:
        run, log = carry = attempts(carry)
        run = when(
            awaits_check(carry), lambda: Run(*check_and_escape(problem, flow, *run, rule)), run
        )
        return run, with_history(log, run.state)

    log = None
    if rows:
        shapes = jax.eval_shape(lambda state: log_row(state, record), run.state)
        log = jax.tree.map(lambda x: _unreached((rows, *x.shape), x.dtype), shapes)
    start = (run, with_history(log, run.state))
    if rule.stable:
        return jax.lax.while_loop(
            lambda c: holds_anywhere(is_flowing(c) | awaits_check(c)), flow_then_check, start
        )
    return attempts(start)


def _unreached(shape: tuple[int, ...], dtype: Any) -> Array:
    return jnp.full(shape, jnp.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)
