"""The files of a run: a checkpoint, a history and, once it has ended, a result."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gfjax._support.errors import InputError
from gfjax.runs import storage
from gfjax.runs.folder import Layout, cut_short, is_written_after, read_csv, write_csv

CHECKPOINT, HISTORY, RESULT = "checkpoint.npz", "history.csv", "result.json"
LAYOUT = Layout("run", (CHECKPOINT,), (RESULT, HISTORY))
RESULT_FORMAT = storage.Format("result", 1)
STARTS = tuple(f"starts/*/{name}" for name in (CHECKPOINT, HISTORY, RESULT))  # of a search


def entries_of_a_search(folder: Path) -> dict[str, Any]:
    """What a search has added to the folder's result, if that can be read."""
    try:
        result = storage.read_json(folder / RESULT, RESULT_FORMAT)
    except InputError:
        return {}
    return {key: result[key] for key in ("start", "minima") if key in result}


def write_history(folder: Path, columns: Mapping[str, np.ndarray]) -> None:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    numbered = [(step, *row) for step, row in enumerate(rows)]
    write_csv(folder / HISTORY, [("step", *columns), *numbered])


def read_history(folder: Path, columns: tuple[str, ...]) -> dict[str, np.ndarray]:
    history = read_csv(folder / HISTORY, ("step", *columns), LAYOUT.job)
    steps = history.pop("step")
    if not np.array_equal(steps, np.arange(len(steps))) or len(steps) <= _steps_saved(folder):
        raise cut_short(folder / HISTORY, LAYOUT.job)
    return history


def _steps_saved(folder: Path) -> int:
    """How far the history must reach. Only this shows a cut at the end of a line."""
    if os.path.isfile(folder / RESULT):
        steps = storage.read_json(folder / RESULT, RESULT_FORMAT).get("steps")
    elif is_written_after(folder / HISTORY, folder / CHECKPOINT):
        steps = storage.peek_header(folder / CHECKPOINT).get("steps")
    else:
        return 0
    return steps if isinstance(steps, int) else 0
