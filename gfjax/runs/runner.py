"""A solve driven from the host, which shows progress, saves checkpoints and can be stopped."""

import contextlib
import dataclasses
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax._support.parameters import count
from gfjax.flow.loop import Run
from gfjax.flow.progress import print_step
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution, trimmed, warn_about
from gfjax.flow.solve import MAX_STEPS, prepared
from gfjax.flow.status import Code
from gfjax.flow.step import Record
from gfjax.problem import Problem
from gfjax.runs import run_folder, storage
from gfjax.runs.checkpoint import describe_run, read_checkpoint, write_checkpoint
from gfjax.runs.chunks import advance_to, has_ended, reopened, shapes_of_run

_CHUNK_SECONDS, _WATCHED_CHUNK_SECONDS = 2.0, 0.3
_SAVE_SECONDS = 5.0
_WORK_PER_SAVE = 50  # a large checkpoint is saved less often, to keep its cost under 2 %


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after its checkpoint was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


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
) -> Solution:
    """`solve`, with checkpoints, the history and the result saved in the folder `output`.

    With `resume`, a run in that folder goes on, under its own `tol` and `stable` unless they are
    given. Ctrl-C and SIGTERM save a checkpoint and raise `Interrupted`.
    """
    folder = None if output is None else Path(os.path.expanduser(output))
    run_folder.check_folder(folder, resume, overwrite)
    with contextlib.ExitStack() as stack:
        if folder is not None:
            stack.enter_context(storage.locked(folder))
            run_folder.check_folder(folder, resume, overwrite)  # a rival may have just ended
        job, run = _open(problem, flow, tol, max_steps, stable, folder, resume)
        signals = [] if folder is None else stack.enter_context(_deferred_signals())
        solution = _drive(job, run, signals, progress)
    warn_about(jax.device_get(solution))
    return solution


def result_of(solution: Solution) -> dict[str, Any]:
    """What `--json` prints and result.json holds about one solution, as JSON values."""
    found = jax.device_get(solution)
    stability, levels = found.stability, found.orbital_energies
    filled = np.any(found.orbitals != 0, axis=-2)
    result = {
        "energy": found.energy,
        "converged": int(found.status.code) == Code.converged,
        "status": found.status.name,
        "steps": found.steps,
        "gradient_norm": found.gradient_norm,
        "orthogonality": found.orthogonality,
        "gradient_evaluations": found.gradient_evaluations,
        "hessian_products": found.hessian_products,
        "energy_terms": found.energy_terms,
        "orbital_energies": levels
        if levels.ndim == 1
        else [block[: mask.sum()] for block, mask in zip(levels, filled, strict=True)],
        "stability": {
            "checked": stability.checked,
            "lowest_eigenvalue": stability.lowest_eigenvalue,
            "gap": stability.gap,
            "escapes": stability.escapes,
        },
    }
    return storage.plain(result)


@dataclasses.dataclass
class _Job:
    problem: Problem
    flow: Flow
    tol: jax.Array
    max_steps: int
    stable: bool
    folder: Path | None

    @property
    def solver(self) -> dict[str, Any]:
        return {"tol": float(self.tol), "max_steps": self.max_steps, "stable": self.stable}

    def save(self, run: Run, solution: Solution | None = None) -> None:
        """Give the solution only if the run has ended: no result outlives its checkpoint."""
        if self.folder is None:
            return
        for name in run_folder.FILES:
            storage.remove_partial_writes(self.folder / name)
        result = self.folder / run_folder.RESULT
        with contextlib.suppress(OSError):  # the writes below name the fault
            result.unlink()
        checkpoint = self.folder / run_folder.CHECKPOINT
        write_checkpoint(checkpoint, self.problem, self.flow, self.solver, run)
        run_folder.write_history(self.folder, _history(run)._asdict())
        if solution is not None:
            content = result_of(solution) | describe_run(self.problem, self.flow, self.solver)
            storage.write_json(result, run_folder.RESULT_FORMAT, content)


def _open(
    problem: Problem,
    flow: Flow | None,
    tol: float | None,
    max_steps: int | None,
    stable: bool | None,
    folder: Path | None,
    resume: bool,
) -> tuple[_Job, Run]:
    """The settings, and the stored run or a blank one."""
    stored = None
    if resume and folder is not None and os.path.lexists(folder / run_folder.CHECKPOINT):
        stored = read_checkpoint(folder / run_folder.CHECKPOINT)
    elif resume:
        message = f"'{folder}' holds no checkpoint, so the run starts from the beginning."
        warnings.warn(message, GfjaxWarning, stacklevel=3)
    earlier = {} if stored is None else stored.header["solver"]
    flow, tolerance = prepared(problem, flow, earlier.get("tol") if tol is None else tol)
    if max_steps is None:
        max_steps = max(MAX_STEPS, earlier.get("max_steps", 0))
    max_steps = count(max_steps, "max_steps", 0, 10**7)
    stable = bool(earlier.get("stable") if stable is None else stable)

    if stored is None:
        shapes = shapes_of_run(problem, flow, max_steps)
        run = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    else:
        stored.require_problem(problem)
        stored.require_flow(flow)
        max_steps = max(max_steps, stored.header["steps"])
        run = stored.restore(shapes_of_run(problem, flow, max_steps))
        was_at_limit = stored.header["steps"] >= earlier["max_steps"]
        run = reopened(problem, flow, run, float(tolerance), stable, was_at_limit)
    return _Job(problem, flow, tolerance, max_steps, stable, folder), jax.device_put(run)


def _drive(job: _Job, run: Run, signals: list[int], progress: bool) -> Solution:
    target = _WATCHED_CHUNK_SECONDS if progress else _CHUNK_SECONDS
    size, printed, next_save = 1, 0, 0.0
    while True:
        started, until = time.monotonic(), int(run.state.steps) + size
        run, solution = advance_to(job.problem, job.flow, run, job.tol, until, job.stable)
        now, steps = time.monotonic(), int(run.state.steps)
        size = int(np.clip(size * target / max(now - started, 1e-6), 1, 8 * size))
        if progress:
            history = _history(run)
            for step in range(printed, steps + 1):
                print_step(step, Record(*(column[step] for column in history)))
            printed = steps + 1
        if has_ended(run) or signals:
            job.save(run, solution if has_ended(run) else None)
            if not signals:
                return trimmed(solution)
            message = f"Stopped at step {steps}, saved in '{job.folder}'; go on with --resume."
            raise Interrupted(message, signals[0])
        if now >= next_save:
            try:
                job.save(run)
            except InputError as error:  # a full disk may clear before the run ends
                warnings.warn(f"No checkpoint was saved. {error}", GfjaxWarning, stacklevel=3)
            next_save = now + max(_SAVE_SECONDS, _WORK_PER_SAVE * (time.monotonic() - now))


def _history(run: Run) -> Record:
    return jax.tree.map(lambda x: np.array(x)[: int(run.state.steps) + 1], run.history)


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in a list, for the loop to act on. A second Ctrl-C acts at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt
        received.append(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
