"""The files of a sweep: its list of tasks, a file for each result, and the table."""

import csv
import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gfjax._support.errors import InputError
from gfjax.runs import storage
from gfjax.runs.folder import Layout, remove, write_csv
from gfjax.runs.schema import Table

TASKS, RESULTS, TABLE = "sweep.json", "results", "table.csv"
FIGURES = ("convergence", "costs", "parameters", "profiles")
TASKS_FORMAT = storage.Format("sweep", 1)
RESULT_FORMAT = storage.Format("sweep result", 1)

SECTIONS = ("problem", "flow", "solver")  # of a task's settings
OUTCOME = (
    "status",
    "converged",
    "energy",
    "gradient_norm",
    "orthogonality",
    "steps",
    "gradient_evaluations",
    "hessian_products",
    "seconds",
    "batch_size",
    "message",
)
PENDING, SKIPPED, ERROR = "pending", "skipped", "error"  # the statuses of a task with no solution
_KEY = re.compile("[0-9a-f]{20}")
_ANY_RESULT = f"{RESULTS}/{'[0-9a-f]' * 20}.npz"
LAYOUT = Layout("sweep", (TASKS, _ANY_RESULT), (TABLE, *(f"{name}.png" for name in FIGURES)))

History = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """The results of a sweep, as `sweep` and `load_sweep` return them.

    Attributes:
        folder: Where they are stored.
        rows: A dict for each task. `pandas.DataFrame(sweep.rows)` is the table.
    """

    folder: Path
    rows: list[dict[str, Any]]
    _columns: dict[str, list[str]]  # of each section of the settings

    @property
    def converged(self) -> bool:
        """Whether every task converged, apart from those that were skipped."""
        return all(row["converged"] or row["status"] == SKIPPED for row in self.rows)

    def history(self, key: str) -> History:
        """The history of one task.

        Args:
            key: The "key" of its row.

        Returns:
            The columns of `Solution.history`, by name.

        Example:
            >>> import gfjax
            >>> config = {"molecule": "H2", "problem": {"basis": "3-21g", "xc": "hf"}}
            >>> result = gfjax.sweep(config, "h2", overwrite=True)
            >>> row = result.rows[0]
            >>> len(result.history(row["key"])["energy"]) == row["steps"] + 1
            True
        """
        row = next((row for row in self.rows if row["key"] == key), None)
        if row is None:
            raise InputError(f"The sweep has no task {str(key)[:40]!r}; give the key of a row.")
        if row["steps"] is None:
            raise InputError(f"Task {key} has no history ({row['status']}); choose one that ran.")
        return storage.read_arrays(_result_path(self.folder, key), RESULT_FORMAT)[1]

    def __repr__(self) -> str:
        statuses = [row["status"] for row in self.rows]
        counts = ", ".join(f"{statuses.count(name)} {name}" for name in sorted(set(statuses)))
        return f"Sweep of {len(statuses)} tasks: {counts}"


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """The sweep in a folder, whether it has finished or not.

    Args:
        folder: The `output` of a sweep.

    Returns:
        What `sweep` returns. A task that has not run has the status "pending".

    Example:
        >>> import gfjax
        >>> config = {"molecule": "H2", "problem": {"basis": "3-21g", "xc": "hf"}}
        >>> _ = gfjax.sweep(config, "h2", overwrite=True)
        >>> gfjax.load_sweep("h2")
        Sweep of 1 tasks: 1 converged
    """
    path = Path(os.path.expanduser(folder))
    if not is_sweep(path):
        raise InputError(f"'{path}' holds no {TASKS}; give the output folder of a sweep.")
    tasks = storage.read_json(path / TASKS, TASKS_FORMAT).get("tasks")
    if not (isinstance(tasks, list) and tasks and all(map(_is_task, tasks))):
        raise TASKS_FORMAT.damaged(path / TASKS, "its list of tasks is malformed")
    outcomes = {task["key"]: read_outcome(path, task["key"]) for task in tasks}
    return tabulate(path, tasks, outcomes)


def is_sweep(folder: Path) -> bool:
    return os.path.lexists(folder / TASKS)


def tabulate(folder: Path, tasks: Sequence[Table], outcomes: Mapping[str, Table | None]) -> Sweep:
    columns = {
        section: list(dict.fromkeys(name for task in tasks for name in task[section]))
        for section in SECTIONS
    }
    parts = ["flow", "scheme", "mapping", "step", "direction"]  # each stands with its parameters
    rank = {part: index for index, part in enumerate(parts)}
    columns["flow"].sort(key=lambda name: rank.get(name.split("_")[0], len(parts)))
    rows = []
    for task in tasks:
        unsolved = {"status": SKIPPED if task.get("skipped") else PENDING, "converged": False}
        outcome = outcomes.get(task["key"]) or unsolved | {"message": task.get("skipped")}
        row = {name: task[part].get(name) for part in SECTIONS for name in columns[part]}
        rows.append(row | {name: outcome.get(name) for name in OUTCOME} | {"key": task["key"]})
    return Sweep(folder, rows, columns)


def require_readable(folder: Path) -> None:
    """Refuse a list of tasks that is damaged, or of a newer format."""
    if is_sweep(folder):
        storage.read_json(folder / TASKS, TASKS_FORMAT)


def begin(folder: Path, tasks: list[Table], overwrite: bool, has_work: bool) -> None:
    """Write the list of tasks, and clear what would be out of date. Hold the folder's lock."""
    if is_sweep(folder) and not overwrite:
        earlier = storage.read_json(folder / TASKS, TASKS_FORMAT)
        if not has_work and earlier.get("tasks") == storage.plain(tasks):
            return
    remove(folder, (*LAYOUT.derived, _ANY_RESULT) if overwrite else LAYOUT.derived)
    storage.make_folder(folder / RESULTS)
    storage.write_json(folder / TASKS, TASKS_FORMAT, {"tasks": tasks})


def stored_keys(folder: Path) -> set[str]:
    return {path.stem for path in folder.glob(_ANY_RESULT)}


def write_result(folder: Path, task: Table, outcome: Table, history: History) -> None:
    header = {**task, "outcome": outcome, "versions": storage.package_versions()}
    storage.write_arrays(_result_path(folder, task["key"]), RESULT_FORMAT, header, history)


def read_outcome(folder: Path, key: str) -> Table | None:
    path = _result_path(folder, key)
    if not os.path.lexists(path):
        return None
    header, _ = storage.read_arrays(path, RESULT_FORMAT)
    outcome = header.get("outcome")
    if header.get("key") != key or not isinstance(outcome, dict) or "status" not in outcome:
        raise RESULT_FORMAT.damaged(path, "it is not the result of this task")
    return outcome


def write_table(sweep: Sweep) -> None:
    rows = [sweep.rows[0], *(map(_cell, row.values()) for row in sweep.rows)]
    # Quoted, so that a spreadsheet that splits at semicolons does not split a name.
    write_csv(sweep.folder / TABLE, rows, quoting=csv.QUOTE_NONNUMERIC)


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if re.match(r"\s*[=+\-@＝＋－＠]", text) else text  # or it would be a formula


def _result_path(folder: Path, key: str) -> Path:
    return folder / RESULTS / f"{key}.npz"


def _is_task(task: Any) -> bool:
    if not (isinstance(task, dict) and isinstance(task.get("key"), str)):
        return False
    sections = [task.get(section) for section in SECTIONS]
    return _KEY.fullmatch(task["key"]) is not None and all(
        isinstance(section, dict) and not any(isinstance(x, dict | list) for x in section.values())
        for section in sections
    )
