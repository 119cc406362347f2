"""The files of a training: a checkpoint, the best policy and the learning curve."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.warn import warn
from gfjax.runs import storage
from gfjax.runs.folder import Layout, cut_short, is_written_after, read_csv, write_csv

CHECKPOINT, POLICY, CURVE = "training.npz", "policy.npz", "curve.csv"
LAYOUT = Layout("training", (CHECKPOINT,), (POLICY, CURVE))
FORMAT = storage.Format("training checkpoint", 3)
COLUMNS = ("update", "loss_change", "validation_cost", "validation_failures")


def read_checkpoint(folder: Path, identity: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The stored arrays, if they are of the same training."""
    path = folder / CHECKPOINT
    header, arrays = storage.read_arrays(path, FORMAT)
    if header["format_version"] == 1:
        arrays = _from_format_1(arrays)
    # Traces compare only within one version, and the first two formats have none.
    is_comparable = header.get("traced_by") == identity["traced_by"]
    for key, value in storage.plain(identity).items():
        if header.get(key) != value and (is_comparable or key not in ("code", "traced_by")):
            is_short = isinstance(value, int | float) or key in ("method", "loss")
            cause = f"{key}: {header.get(key)} there, {value} here" if is_short else f"other {key}"
            cause += " in a part, the loss, the optimiser or an energy" * (key == "code")
            raise InputError(
                f"The checkpoint '{path}' is of another training ({cause}). Give the same "
                "settings, or choose another folder."
            )
    if "curve" not in arrays or arrays["curve"].shape[1:] != (len(COLUMNS),):
        raise FORMAT.damaged(path, "it lacks the learning curve")
    if header.get("code") != identity["code"]:
        warn(
            f"The checkpoint '{path}' was written by another release of gfjax or JAX, so your own "
            "code cannot be compared with what it ran. If you have edited a part, the loss or an "
            "energy since, overwrite the folder."
        )
    return arrays


def _from_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its weights were a step policy's alone, and its runs kept no rounding error."""
    weights = re.compile("^(learner/weights|learner/moments/[mn]u/0|best)/")
    arrays = {weights.sub(r"\1/step/", name): array for name, array in arrays.items()}
    if (u := arrays.get("learner/states/point/u")) is not None:
        arrays["learner/states/rounding"] = np.zeros_like(u)
    return arrays


def write_checkpoint(
    folder: Path, identity: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    storage.write_arrays(folder / CHECKPOINT, FORMAT, identity, arrays)
    rows = [(round(u), loss, cost, round(n)) for u, loss, cost, n in arrays["curve"].tolist()]
    write_csv(folder / CURVE, [COLUMNS, *rows])


def is_training(folder: Path) -> bool:
    return LAYOUT.holds(folder) or (folder / CURVE).is_file()


def read_curve(folder: Path) -> dict[str, np.ndarray]:
    curve = read_csv(folder / CURVE, COLUMNS, LAYOUT.job)
    if is_written_after(folder / CURVE, folder / CHECKPOINT):
        _, saved = storage.read_arrays(folder / CHECKPOINT, FORMAT)
        if len(curve["update"]) < len(saved.get("curve", ())):
            raise cut_short(folder / CURVE, LAYOUT.job)
    return curve
