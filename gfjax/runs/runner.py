"""A solve that shows progress, saves checkpoints and can be stopped."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gfjax._support.compiling import jit
from gfjax._support.errors import InputError
from gfjax._support.parameters import count
from gfjax._support.trees import full_precision
from gfjax._support.warn import warn
from gfjax.flow.doubts import doubts_about, warn_about
from gfjax.flow.driver import Pause, pauses, shapes_of_run
from gfjax.flow.loop import Run
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution
from gfjax.flow.solve import MAX_STEPS, prepared
from gfjax.flow.stability import unchecked
from gfjax.flow.state import History, State
from gfjax.flow.status import Code
from gfjax.flow.stopping import Rule, judged, meets
from gfjax.flow.user_code import code_key
from gfjax.manifold import inner
from gfjax.problem import Problem
from gfjax.runs import run_folder, storage
from gfjax.runs.checkpoint import describe_run, read_checkpoint, write_checkpoint
from gfjax.runs.folder import remove
from gfjax.runs.result import result_of
from gfjax.runs.signals import Interrupted, caught_signals

_PAUSE_SECONDS, _SAVE_SECONDS = 2.0, 5.0
_WORK_PER_SAVE = 50  # a large checkpoint is saved less often, to keep its cost under 2 %

Summarise = Callable[[Solution], dict[str, Any]]


def run_flow(
    problem: Problem,
    flow: Flow | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    stable: bool | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    *,
    overwrite: bool = False,
    progress: bool = False,
    summarise: Summarise = result_of,
) -> Solution:
    """`solve`, with checkpoints, the history and the result saved in the folder `output`.

    With `resume`, a run in that folder goes on, under its own `tol` and `stable` unless they are
    given. Ctrl-C and SIGTERM save a checkpoint and raise `Interrupted`.
    """
    with run_folder.LAYOUT.opened(output, resume, overwrite) as folder:
        # A search's folder is also that of a run: the one that reached its lowest minimum.
        kept = run_folder.entries_of_a_search(folder) if folder and resume else {}

        def discard_starts() -> None:
            if folder and overwrite:
                remove(folder, run_folder.STARTS)

        options = (tol, max_steps, stable, folder, resume, progress)
        solution = run_in_folder(
            problem, flow, *options, lambda found: kept | summarise(found), discard_starts
        )
    found = jax.device_get(solution)
    warn_about(found, doubts_about(found, problem))
    return solution


def run_in_folder(
    problem: Problem,
    flow: Flow | None,
    tol: float | None,
    max_steps: int | None,
    stable: bool | None,
    folder: Path | None,
    resume: bool,
    progress: bool,
    summarise: Summarise,
    before_saving: Callable[[], None],
    start: Problem | None = None,
) -> Solution:
    """`run_flow` in a folder that is open already. Nothing is written before the first step.

    `start` is the problem with other initial orbitals. The files describe `problem` itself.
    """
    stored = None
    if resume and folder is not None and os.path.lexists(folder / run_folder.CHECKPOINT):
        stored = read_checkpoint(folder / run_folder.CHECKPOINT)
    earlier = {} if stored is None else stored.header["solver"]
    flow, tolerance = prepared(problem, flow, earlier.get("tol") if tol is None else tol)
    if max_steps is None:
        max_steps = max(MAX_STEPS, earlier.get("max_steps", 0))
    max_steps = count(max_steps, "max_steps", 0, 10**7)
    if stored is not None:
        stored.require_problem(problem)
        stored.require_flow(flow)
        max_steps = max(max_steps, stored.header["steps"])
    stable = bool(earlier.get("stable") if stable is None else stable)
    rule = Rule.of(tolerance, max_steps, stable)
    job = _Job(problem, flow, rule, folder, summarise, before_saving, start or problem)

    resumed = None
    if stored is not None:
        run, history = stored.restore(shapes_of_run(problem, flow))
        was_at_limit = stored.header["steps"] >= earlier["max_steps"]
        resumed = _reopened(problem, flow, run, job.rule, was_at_limit), history
    if folder is None:
        return job.finish(resumed, [], progress)
    with caught_signals() as signals:
        return job.finish(resumed, signals, progress)


@dataclasses.dataclass
class _Job:
    problem: Problem
    flow: Flow
    rule: Rule
    folder: Path | None
    summarise: Summarise
    before_saving: Callable[[], None]
    start: Problem

    def finish(
        self, resumed: tuple[Run, History] | None, signals: list[int], progress: bool
    ) -> Solution:
        next_save, options = 0.0, (resumed, None, progress, _PAUSE_SECONDS)
        for pause in pauses(self.start, self.flow, self.rule, *options):
            if pause.solution is not None or signals:
                self.save(pause)
                break
            if (now := time.monotonic()) >= next_save:
                try:
                    self.save(pause)
                except InputError as error:  # a full disk may clear before the run ends
                    warn(f"No checkpoint was saved. {error}")
                next_save = now + max(_SAVE_SECONDS, _WORK_PER_SAVE * (time.monotonic() - now))
        if pause.solution is None or signals:
            where = f"step {pause.run.state.steps}, saved in '{self.folder}'"
            raise Interrupted(f"Stopped at {where}; go on with --resume.", signals[0])
        return pause.solution

    def save(self, pause: Pause) -> None:
        """No result outlives its checkpoint."""
        if self.folder is None:
            return
        self.before_saving()
        tol, max_steps, stable = self.rule
        solver = {"tol": float(tol), "max_steps": int(max_steps), "stable": stable}
        result, settings = self.folder / run_folder.RESULT, (self.problem, self.flow, solver)
        with contextlib.suppress(OSError):  # the writes below name the fault
            result.unlink()
        write_checkpoint(self.folder / run_folder.CHECKPOINT, *settings, pause.run, pause.history)
        run_folder.write_history(self.folder, dataclasses.asdict(pause.history))
        if pause.solution is not None:
            content = self.summarise(pause.solution) | describe_run(*settings)
            storage.write_json(result, run_folder.RESULT_FORMAT, content)


def _reopened(problem: Problem, flow: Flow, run: Run, rule: Rule, was_at_limit: bool) -> Run:
    """A stored run, judged again by the stopping rule that holds now."""
    state, stability = run
    code, tol = Code(int(state.code)), stability.tightened(problem, rule)
    was_met = code in (Code.converged, Code.saddle, Code.stability_unknown)
    goes_on = was_met and not meets(state.gradient_norm, tol)
    may_now_leave = rule.stable and was_at_limit and state.steps < rule.max_steps
    if goes_on or (was_met and code != Code.converged and may_now_leave):
        state = state.replace(code=np.int32(Code.converged))
        kept = {"escapes": stability.escapes, "threshold": stability.threshold}
        stability = dataclasses.replace(unchecked(problem), **kept)
    if goes_on and flow.step.needs_curvature:
        state = _with_curvature(problem, state, key=code_key(problem))
    return jax.tree.map(np.array, Run(_judged(state, tol), stability))  # each can be donated


_judged = jit(judged)


@jit
@full_precision
def _with_curvature(problem: Problem, state: State) -> State:
    """Make up for the Hessian product that a run skips on the step where it converges."""
    curvature = inner(state.direction, problem.hessian_product(state.orbitals, state.direction))
    return eqx.tree_at(lambda s: s.info.curvature, state, curvature).with_work(0, 1)
