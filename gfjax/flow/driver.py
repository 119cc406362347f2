"""The loop in pieces, between which the host can print, save or stop.

Every eager solve runs this way, so that its program does not depend on the step limit.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Int

from gfjax._support.compiling import jit
from gfjax._support.devices import WHOLE, mesh_in, spare_cores
from gfjax._support.traces import TraceKey
from gfjax._support.trees import full_precision, when
from gfjax.flow.loop import Log, Recorder, Run, advance, begin
from gfjax.flow.progress import print_step
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution, on_one_device, solution_of
from gfjax.flow.state import History
from gfjax.flow.status import Code
from gfjax.flow.stopping import Rule
from gfjax.flow.user_code import NO_CODE, code_key
from gfjax.problem import Problem

_PIECE, _RECORDED_PIECE = 512, 32  # the most steps; a recorded row may be as large as the orbitals
_WATCHED_SECONDS = 0.3


class Pause(NamedTuple):
    """Where a run stands. The next piece uses up `run`."""

    run: Run
    history: History  # of every iterate so far, on the host
    solution: Solution | None  # once it has ended


def shapes_of_run(problem: Problem, flow: Flow) -> Run:
    return eqx.filter_eval_shape(begin, problem, flow)


def on_spare_cores(problem: Problem, key: TraceKey = NO_CODE) -> Problem:
    """Split over the cores if it gains by that, and the user has not placed it.

    A user's callbacks, which `key` tells of, may be ordered, which takes a single device.
    """
    is_placed = any(getattr(x, "committed", False) for x in jax.tree.leaves(problem))
    return problem if is_placed or key.live else problem.on_cores(spare_cores())


def pauses(
    problem: Problem,
    flow: Flow,
    rule: Rule,
    resumed: tuple[Run, History] | None = None,
    record: Recorder | None = None,
    progress: bool = False,
    seconds: float | None = None,
) -> Iterator[Pause]:
    """Run to the end, and pause after the first step and about every so many `seconds`."""
    if resumed is None:
        run = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes_of_run(problem, flow))
        history, steps = None, 0
    else:
        (run, history), steps = resumed, int(resumed[0].state.steps)
    problem = on_spare_cores(problem, key := code_key(problem, flow, record))
    mesh, recorded, printed = mesh_in(problem), list[Any](), 0
    seconds = _WATCHED_SECONDS if progress else seconds
    most = _PIECE if record is None else _RECORDED_PIECE
    size = most if seconds is None else 1
    while True:
        started, first, is_new = time.monotonic(), steps, history is None
        until = np.asarray(first + size, np.int32)
        fixed = (problem, flow, rule, until, np.asarray(is_new), most, record)
        run = jax.device_put(run, mesh and NamedSharding(mesh, WHOLE))
        run, solution = _piece(fixed, run, key=key)
        steps = int(run.state.steps)
        if seconds is not None:
            wanted = size * seconds / max(time.monotonic() - started, 1e-6)
            size = int(np.clip(wanted, 1, min(8 * size, most)))

        new = _rows(Log(solution.history, solution.recorded), slice(steps - first + 1))
        history = new.history if is_new else _joined([_rows(history, slice(first)), new.history])
        recorded.append(_rows(new.recorded, slice(0 if is_new else 1, None)))
        while progress and printed <= steps:
            print_step(printed, _rows(history, printed))
            printed += 1
        if steps >= rule.max_steps or int(run.state.code) != Code.running:
            solution = on_one_device(solution)
            yield Pause(run, history, _with_log(solution, Log(history, _joined(recorded))))
            return
        yield Pause(run, history, None)


def _advance_piece(
    fixed: tuple[Problem, Flow, Rule, Int[Array, ""], Bool[Array, ""], int, Recorder | None],
    run: Run,
) -> tuple[Run, Solution]:
    """Starting and summing up are inside, so that a whole run compiles one program."""
    problem, flow, rule, until, is_new, most, record = fixed
    run = when(is_new, lambda: begin(problem, flow), run)
    # Leaving a saddle may take one step past `until`.
    run, log = advance(problem, flow, run, rule, until, most + 2, record)
    # A weak type in the output would compile the next piece anew.
    return jax.tree.map(lambda x: x.astype(x.dtype), run), solution_of(problem, flow, run, log)  # type: ignore[arg-type]


# Donation spares a second copy of the L-BFGS memory, the largest thing in plane waves.
_piece = jit(full_precision(_advance_piece), donate=True)


def _rows(columns: Any, which: int | slice) -> Any:
    """Slicing on the host spares a compilation for each new length."""
    return jax.tree.map(lambda x: np.array(np.asarray(x)[which]), columns)


def _joined(pieces: list[Any]) -> Any:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *pieces)


def _with_log(solution: Solution, log: Log) -> Solution:
    worst = np.asarray(np.fmax.reduce(np.asarray(log.history.orthogonality)))
    history, recorded, worst = jax.device_put((*log, worst))
    return solution.replace(history=history, recorded=recorded, orthogonality=worst)
