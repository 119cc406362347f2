"""The output folder of a run: a checkpoint, a history and, once it has ended, a result."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.text import read_text
from gfjax.runs import storage

CHECKPOINT, HISTORY, RESULT = "checkpoint.npz", "history.csv", "result.json"
FILES = (RESULT, HISTORY, CHECKPOINT)
RESULT_FORMAT = storage.Format("result", 1)


def check_folder(folder: Path | None, resume: bool, overwrite: bool) -> None:
    """Refuse a folder that a run cannot use, or where it would destroy a result. Makes none."""
    if resume and overwrite:
        raise InputError("--resume keeps the earlier run and --overwrite discards it; give one.")
    if folder is None:
        if resume or overwrite:
            flag = "--resume" if resume else "--overwrite"
            raise InputError(f"{flag} needs the run's folder; add --output DIR.")
        return
    storage.require_writable(folder)
    present = [name for name in FILES if os.path.lexists(folder / name)]
    if folders := [name for name in present if (folder / name).is_dir()]:
        raise InputError(f"'{folder / folders[0]}' is a folder; choose another output folder.")
    if not present or overwrite or (resume and CHECKPOINT in present):
        return
    if CHECKPOINT in present:
        raise InputError(
            f"'{folder}' already holds a run; continue it with --resume, discard it with "
            "--overwrite, or choose another folder."
        )
    raise InputError(
        f"'{folder}' already holds {present[0]}, and no checkpoint to resume from; discard it "
        "with --overwrite, or choose another folder."
    )


def write_history(folder: Path, columns: Mapping[str, np.ndarray]) -> None:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["step", *columns])
    writer.writerows((step, *row) for step, row in enumerate(rows))
    with storage.atomic_write(folder / HISTORY) as file:
        file.write(text.getvalue().encode())


def read_history(folder: Path, columns: tuple[str, ...]) -> dict[str, np.ndarray]:
    path = folder / HISTORY
    if not os.path.isfile(path):
        raise InputError(f"'{folder}' holds no {HISTORY}; give the --output folder of a run.")
    text = read_text(path, max_bytes=2 * 10**9)
    try:
        rows = list(csv.DictReader(io.StringIO(text)))
        history = {name: np.array([float(row[name]) for row in rows]) for name in columns}
    except (KeyError, TypeError, ValueError, csv.Error):
        rows = []
    if not rows:
        raise InputError(f"'{path}' is damaged; gfjax run --resume writes it again.")
    return history
