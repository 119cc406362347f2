"""The output folder of a training run: a checkpoint, the best policy and the learning curve."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gfjax._support.errors import InputError
from gfjax.runs import storage

CHECKPOINT, POLICY, CURVE = FILES = "training.npz", "policy.npz", "curve.csv"
FORMAT = storage.Format("training checkpoint", 1)
COLUMNS = ("update", "loss_change", "validation_cost", "validation_failures")


def check_folder(folder: Path | None, resume: bool, overwrite: bool) -> None:
    """Refuse a folder that training cannot use, or where it would destroy a result."""
    if resume and overwrite:
        raise InputError(
            "--resume keeps the earlier training and --overwrite discards it; give one."
        )
    if folder is None:
        if resume or overwrite:
            raise InputError("Resuming or overwriting needs the folder; give output as well.")
        return
    storage.require_writable(folder)
    present = [name for name in FILES if os.path.lexists(folder / name)]
    if folders := [name for name in present if (folder / name).is_dir()]:
        raise InputError(f"'{folder / folders[0]}' is a folder; choose another output folder.")
    if present and not overwrite and not (resume and CHECKPOINT in present):
        go_on = "continue it with --resume, " if CHECKPOINT in present else ""
        raise InputError(
            f"'{folder}' already holds {present[0]}; {go_on}discard it with --overwrite, or "
            "choose another folder."
        )


def read_checkpoint(folder: Path, identity: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The stored arrays, if they are of the same training."""
    path = folder / CHECKPOINT
    header, arrays = storage.read_arrays(path, FORMAT)
    for key, value in storage.plain(identity).items():
        if header.get(key) != value:
            is_short = isinstance(value, int | float) or key in ("method", "loss")
            cause = f"{key}: {header.get(key)} there, {value} here" if is_short else f"other {key}"
            raise InputError(
                f"The checkpoint '{path}' is of another training ({cause}). Give the same "
                "settings, or choose another folder."
            )
    if "curve" not in arrays or arrays["curve"].shape[1:] != (len(COLUMNS),):
        raise FORMAT.damaged(path, "it lacks the learning curve")
    return arrays


def write_checkpoint(
    folder: Path, identity: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    for name in FILES:
        storage.remove_partial_writes(folder / name)
    storage.write_arrays(folder / CHECKPOINT, FORMAT, identity, arrays)
    rows = [f"{u:.0f},{loss!r},{cost!r},{n:.0f}" for u, loss, cost, n in arrays["curve"].tolist()]
    with storage.atomic_write(folder / CURVE) as file:
        file.write("\n".join([",".join(COLUMNS), *rows, ""]).encode())
