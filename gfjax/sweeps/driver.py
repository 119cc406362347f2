"""`sweep`: check everything, solve what the folder lacks, and save each result as it comes."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import gfjax
from gfjax._support.errors import ConvergenceWarning, InputError
from gfjax._support.warn import collected_warnings, warn
from gfjax.flow.scheme import Flow
from gfjax.problem import Problem
from gfjax.runs import storage
from gfjax.runs.schema import Table
from gfjax.sweeps import sweep_folder
from gfjax.sweeps.batches import in_batches
from gfjax.sweeps.config import Source, read_sweep_config
from gfjax.sweeps.plan import Task, one_for_each_key, plan
from gfjax.sweeps.sweep_folder import ERROR, LAYOUT, SKIPPED, History, Sweep
from gfjax.sweeps.work import Batch, Survey, solve_batch, survey
from gfjax.sweeps.workers import Map, require_sendable, workers

_TABLE_SECONDS = 30.0  # between two writes of the table, which the results can always rebuild

Finished = list[tuple[Task, Table, History]]


def sweep(
    config: Source | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    flows: Mapping[str, Flow] | None = None,
    problems: Mapping[str, Problem] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve every problem with every flow, and save each result as it comes.

    Args:
        config: A TOML file or its content as a dict: a run's config, with a list for any value.
            With `flows` it needs no flow, and with `problems` no molecule.
        output: The folder for the results, by default the config's.
        flows: Flows by label, beside any that the config lists. Their parts may be your own.
        problems: Problems of any kind by label, beside any that the config lists.
        resume: Keep the results in the folder, and solve the rest. A result is kept only while its
            settings, files, numbers and code are the same.
        overwrite: Discard the sweep in the folder.
        scheduler: The address of a Dask scheduler whose workers do the work.
        progress: Print a line for each batch to standard error.

    Returns:
        The results, with `rows`, `history(key)`, `converged` and `folder`. A task that fails gets
        a status, and the sweep warns.

    Example:
        >>> import gfjax
        >>> flows = {f"dt = {dt}": gfjax.Flow(step=gfjax.Fixed(dt)) for dt in (0.2, 0.3)}
        >>> problems = {"H2": gfjax.gaussian_problem("H2", "3-21g", "hf")}
        >>> result = gfjax.sweep(output="steps", flows=flows, problems=problems, overwrite=True)
        >>> [(row["flow"], row["status"]) for row in result.rows]
        [('dt = 0.2', 'converged'), ('dt = 0.3', 'converged')]
    """
    if config is None and problems is None:
        raise InputError("There is nothing to solve; give a config with molecules, or problems.")
    given = [name for name, x in {"flows": flows, "problems": problems}.items() if x is not None]
    settings = read_sweep_config({} if config is None else config, given)
    output = settings.output if output is None else output
    if not isinstance(output, str | os.PathLike | None):
        raise InputError(f"output is a {type(output).__name__}; give the path of a folder.")
    if output is None or not os.fspath(output).strip():
        raise InputError('A sweep needs a folder; give --output DIR, or output = "..." at the top.')
    folder = LAYOUT.checked(output, resume, overwrite)
    assert folder is not None
    tasks = plan(settings, flows, problems)
    stored = [task.stored for task in tasks]
    # Whatever may refuse the sweep comes before the first change to the folder, its lock included.
    _require_idle(folder)
    outcomes = _earlier_outcomes(folder, tasks) if resume else {}
    todo = one_for_each_key(t for t in tasks if t.method.flow is not None and t.key not in outcomes)
    meter = _Meter(len(outcomes), len(outcomes) + len(todo), progress)
    with contextlib.ExitStack() as stack:
        run = stack.enter_context(workers(scheduler if todo else None))
        if scheduler is not None and todo:
            require_sendable([task.method for task in todo])
        surveys = _survey(todo, run, meter)

        stack.enter_context(LAYOUT.opened(folder, resume, overwrite))
        if not outcomes.keys() <= sweep_folder.stored_keys(folder):
            raise InputError(f"Another sweep has just overwritten '{folder}'; resume once more.")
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


def _require_idle(folder: Path) -> None:
    """Building the problems can take minutes, so look for a rival first. This makes no file."""
    if (folder / ".lock").exists():
        with collected_warnings(), storage.locked(folder):
            pass


def _earlier_outcomes(folder: Path, tasks: Sequence[Task]) -> dict[str, Table]:
    """Errors are left out, to be tried again: they come from the machine, not the settings."""
    sweep_folder.require_readable(folder)
    keys = sweep_folder.stored_keys(folder)
    if others := keys - {task.key for task in tasks}:
        message = (
            f"{len(others)} stored results are of settings, files or code that have since changed, "
            "or of Python objects that another release of gfjax or JAX knew otherwise. They are "
            "kept, and left out of the table; any that this sweep needs are recomputed."
        )
        warn(message)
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
                warn(f"{case.name}: {doubt}")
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
    for batch, results in run(solve_batch, batches, Batch.members):
        if isinstance(results, Exception):
            yield [_failure(batch.tasks[0], results)]
        else:
            yield [(task, *result) for task, result in zip(batch.tasks, results, strict=True)]


def _failure(task: Task, error: Exception) -> tuple[Task, Table, History]:
    message = " ".join(f"{type(error).__name__}: {error}".split())[:300]
    return task, {"status": ERROR, "converged": False, "message": message}, {}


def _warn_about(result: Sweep) -> None:
    for status in (SKIPPED, ERROR):
        if rows := [row for row in result.rows if row["status"] == status]:
            message = f"{len(rows)} tasks have the status {status}. The first: {rows[0]['message']}"
            warn(message)
    if not result.converged:
        count = sum(not row["converged"] and row["status"] != SKIPPED for row in result.rows)
        message = f"{count} of {len(result.rows)} tasks did not converge; the table says why."
        warn(message, ConvergenceWarning)
