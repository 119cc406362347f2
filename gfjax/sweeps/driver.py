"""`sweep`: check everything, solve what the folder lacks, and save each result as it comes."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import gfjax
from gfjax._support.errors import ConvergenceWarning, GfjaxWarning, InputError
from gfjax.runs import storage
from gfjax.runs.schema import Table
from gfjax.sweeps import sweep_folder
from gfjax.sweeps.batches import in_batches
from gfjax.sweeps.config import Source, read_sweep_config
from gfjax.sweeps.plan import Task, plan
from gfjax.sweeps.sweep_folder import ERROR, SKIPPED, History, Sweep
from gfjax.sweeps.work import Batch, Survey, solve_batch, survey
from gfjax.sweeps.workers import Map, workers

_TABLE_SECONDS = 30.0  # between two writes of the table, which the results can always rebuild

Finished = list[tuple[Task, Table, History]]


def sweep(
    config: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve every combination that `config` lists: a TOML file, or its content as a dict.

    Results are saved in the folder `output`, by default the config's. `resume` keeps those that it
    holds and solves the rest. `scheduler` is the address of a Dask scheduler whose workers do the
    work. A task that fails gets a status, and the sweep warns.
    """
    settings = read_sweep_config(config)
    output = settings.output if output is None else output
    if output is None or not os.fspath(output).strip():
        raise InputError('A sweep needs a folder; give --output DIR, or output = "..." at the top.')
    folder = Path(os.path.expanduser(output))
    sweep_folder.check_folder(folder, resume, overwrite)
    tasks = plan(settings)
    stored = [task.stored for task in tasks]
    with contextlib.ExitStack() as stack:
        if existed := folder.is_dir():  # building the problems can take minutes, so look first
            stack.enter_context(storage.locked(folder))
        outcomes = _earlier_outcomes(folder, tasks) if resume else {}
        todo = [t for t in tasks if t.method.flow is not None and t.key not in outcomes]
        meter = _Meter(len(outcomes), len(outcomes) + len(todo), progress)
        run = stack.enter_context(workers(scheduler if todo else None))
        surveys = _survey(todo, run, meter)

        if not existed:
            stack.enter_context(storage.locked(folder))
        sweep_folder.check_folder(folder, resume, overwrite)  # a rival may have just ended
        sweep_folder.begin(folder, stored, overwrite, has_work=bool(todo))
        next_table = 0.0
        try:
            for finished in _solve(todo, surveys, run):
                for task, outcome, history in finished:
                    sweep_folder.write_result(folder, task.stored, outcome, history)
                    outcomes[task.key] = outcome
                meter.count(finished)
                if time.monotonic() >= next_table:
                    sweep_folder.write_table(sweep_folder.tabulate(folder, stored, outcomes))
                    next_table = time.monotonic() + _TABLE_SECONDS
        finally:
            result = sweep_folder.tabulate(folder, stored, outcomes)
            sweep_folder.write_table(result)
    _warn_about(result)
    return result


def _earlier_outcomes(folder: Path, tasks: Sequence[Task]) -> dict[str, Table]:
    """Errors are left out, to be tried again: they come from the machine, not the settings."""
    keys = sweep_folder.stored_keys(folder)
    if not keys and not sweep_folder.is_sweep(folder):
        message = f"'{folder}' holds no sweep, so this one starts from the beginning."
        warnings.warn(message, GfjaxWarning, stacklevel=3)
    if others := keys - {task.key for task in tasks}:
        message = (
            f"{len(others)} stored results are of settings that the config no longer has. They "
            "are kept, and left out of the table."
        )
        warnings.warn(message, GfjaxWarning, stacklevel=3)
    found = {key: sweep_folder.read_outcome(folder, key) for key in sorted(keys - others)}
    return {
        key: outcome for key, outcome in found.items() if outcome and outcome["status"] != ERROR
    }


class _Meter:
    def __init__(self, done: int, total: int, is_shown: bool) -> None:
        self.done, self.total, self.is_shown = done, total, is_shown
        self.started = time.monotonic()

    def say(self, text: str) -> None:
        if self.is_shown:
            minutes, seconds = divmod(int(time.monotonic() - self.started), 60)
            count = f"{self.done:{len(str(self.total))}}/{self.total}"
            line = sweep_folder.printable(f"{count} {minutes:3}:{seconds:02}  {text}")
            print(line, file=sys.stderr, flush=True)

    def count(self, finished: Finished) -> None:
        self.done += len(finished)
        task, statuses = finished[0][0], [outcome["status"] for _, outcome, _ in finished]
        parts = ", ".join(task.method.columns[part] for part in ("mapping", "step", "direction"))
        tally = ", ".join(f"{statuses.count(name)} {name}" for name in sorted(set(statuses)))
        self.say(f"{task.case.name}; {parts}: {tally}")


def _survey(tasks: Sequence[Task], run: Map, meter: _Meter) -> dict[str, Survey | Exception]:
    """Build each problem once, which is the full check of its settings and gives its shapes."""
    cases = list({task.case.key: task.case for task in tasks}.values())
    surveys: dict[str, Survey | Exception] = {}
    said: set[str] = set()  # every frame of a file would give the same warning
    for case, found in run(survey, cases):
        if isinstance(found, InputError):
            raise InputError(f"{case.name}: {found}")
        if isinstance(found, Survey):
            if found.version != gfjax.__version__:
                raise InputError(
                    f"A worker has gfjax {found.version}; install {gfjax.__version__} there too."
                )
            for doubt in sorted(set(found.warnings) - said):
                warnings.warn(f"{case.name}: {doubt}", GfjaxWarning, stacklevel=3)
                said.add(doubt)
        surveys[case.key] = found
        meter.say(f"checked problem {len(surveys)} of {len(cases)}: {case.name}")
    return surveys


def _solve(
    tasks: Sequence[Task], surveys: dict[str, Survey | Exception], run: Map
) -> Iterator[Finished]:
    for task in tasks:
        if isinstance(error := surveys[task.case.key], Exception):
            yield [_failure(task, error)]
    built = {key: found for key, found in surveys.items() if isinstance(found, Survey)}
    batches = in_batches([task for task in tasks if task.case.key in built], built)
    while batches:
        alone = []  # the members of a batch that raised, so that one spoils no other
        for batch, results in run(solve_batch, batches):
            if not isinstance(results, Exception):
                yield [(task, *result) for task, result in zip(batch.tasks, results, strict=True)]
            elif batch.width == 1:
                yield [_failure(batch.tasks[0], results)]
            else:
                alone += [Batch([task], batch.shapes, 1) for task in batch.tasks]
        batches = alone


def _failure(task: Task, error: Exception) -> tuple[Task, Table, History]:
    message = " ".join(f"{type(error).__name__}: {error}".split())[:300]
    return task, {"status": ERROR, "converged": False, "message": message}, {}


def _warn_about(result: Sweep) -> None:
    for status in (SKIPPED, ERROR):
        if rows := [row for row in result.rows if row["status"] == status]:
            message = f"{len(rows)} tasks have the status {status}. The first: {rows[0]['message']}"
            warnings.warn(message, GfjaxWarning, stacklevel=3)
    if not result.converged:
        count = sum(not row["converged"] and row["status"] != SKIPPED for row in result.rows)
        message = f"{count} of {len(result.rows)} tasks did not converge; the table says why."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
