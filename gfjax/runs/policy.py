"""Learned policies as files: named arrays and a JSON header, with no pickle."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gfjax._support.errors import InputError
from gfjax.flow.directions import Gradient, Preconditioned
from gfjax.flow.learned import LearnedPolicy, NetworkPolicy, Schedule
from gfjax.flow.policies import StepPolicy
from gfjax.flow.scheme import Flow
from gfjax.runs import storage
from gfjax.runs.stored_state import filled, named_arrays

# A network's weights mean something only with the features of its format.
FORMAT = storage.Format("policy", 1)
SHIPPED = Path(__file__).with_name("data") / "learned.npz"

_KINDS: dict[str, type] = {"network": NetworkPolicy, "schedule": Schedule}
_DIRECTIONS: dict[str, type] = {"gradient": Gradient, "preconditioned": Preconditioned}


def save_policy(
    path: str | os.PathLike[str], flow: Flow, notes: Mapping[str, Any] | None = None
) -> None:
    """Store a flow's `NetworkPolicy` or `Schedule`, with its direction and any JSON `notes`."""
    if cause := why_not_storable(flow):
        raise InputError(cause)
    arrays = named_arrays(flow.step)
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError("The policy holds NaN or infinity; save one with finite weights.")
    header = {
        "kind": _name_of(flow.step, _KINDS),
        "direction": direction_name(flow),
        "notes": notes or {},
        "versions": storage.package_versions(),
    }
    storage.write_arrays(Path(os.path.expanduser(path)), FORMAT, header, arrays)


def load_policy(path: str | os.PathLike[str] | None = None) -> Flow:
    """The flow of a stored policy. With no path, the one that ships as `--scheme learned`."""
    file = SHIPPED if path is None else Path(os.path.expanduser(path))
    if file.is_dir():
        raise InputError(f"'{file}' is a folder; give the policy file, such as policy.npz in it.")
    header, arrays = storage.read_arrays(file, FORMAT)
    kind, direction = str(header.get("kind")), str(header.get("direction"))
    if kind not in _KINDS or direction not in _DIRECTIONS:
        raise FORMAT.damaged(file, "its kind or direction is unknown")
    sizing = arrays.get("layers/0/1" if kind == "network" else "log_dt")
    if sizing is None or not 0 < sizing.size <= (4096 if kind == "network" else np.inf):
        raise FORMAT.damaged(file, "arrays are missing")
    if not all(x.dtype.kind == "f" and np.isfinite(x).all() for x in arrays.values()):
        raise FORMAT.damaged(file, "a weight is not a finite number")
    blank = NetworkPolicy(sizing.size) if kind == "network" else Schedule(np.ones(sizing.size))
    return Flow(step=restored(blank, arrays, FORMAT, file), direction=_DIRECTIONS[direction]())


def load_step(path: str | None = None) -> StepPolicy:
    """The step policy alone, for the `[step]` table of a config."""
    return load_policy(path).step


def direction_name(flow: Flow) -> str | None:
    return _name_of(flow.direction, _DIRECTIONS)


def why_not_storable(flow: Any) -> str | None:
    if not isinstance(flow, Flow) or not isinstance(flow.step, LearnedPolicy):
        return "There is no learned policy to save; give a Flow(step=NetworkPolicy()) or the like."
    if _name_of(flow.step, _KINDS) is None:
        return (
            f"A policy file cannot hold your class {type(flow.step).__name__}; store it with "
            "equinox.tree_serialise_leaves."
        )
    if flow.auxiliary is not None or direction_name(flow) is None:
        return (
            "A policy file holds no auxiliary mapping and no L-BFGS; save Flow(step=flow.step), "
            "and add them after loading."
        )
    return None


def restored(blank: Any, arrays: Mapping[str, np.ndarray], form: storage.Format, path: Path) -> Any:
    """`blank` with each of its arrays replaced by the stored one of that name."""

    def read(name: str, leaf: Any) -> Any:
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise form.damaged(path, f"{name} is missing or has the wrong shape")
        return jax.device_put(arrays[name].astype(leaf.dtype))

    return filled(blank, read)


def _name_of(part: Any, names: Mapping[str, type]) -> str | None:
    return next((name for name, kind in names.items() if type(part) is kind), None)
