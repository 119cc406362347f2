"""Trained flows as files: named arrays and a JSON header, with no pickle."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gfjax._support.errors import InputError
from gfjax.flow.directions import Gradient, Preconditioned
from gfjax.flow.learned import NetworkPolicy, Schedule
from gfjax.flow.policies import StepPolicy
from gfjax.flow.scheme import Flow
from gfjax.runs import storage
from gfjax.runs.outline import outline_of, rebuilt
from gfjax.runs.stored_state import filled, named_arrays

# A network's weights mean something only with the features of its format. Format 2 adds the kind
# "flow", and the other kinds are still written in format 1.
FORMAT = storage.Format("policy", 2)
SHIPPED = Path(__file__).with_name("data") / "learned.npz"
_SHIPPED_MAPPING = SHIPPED.with_name("krylov.npz")

_KINDS: dict[str, type] = {"network": NetworkPolicy, "schedule": Schedule}
_DIRECTIONS: dict[str, type] = {"gradient": Gradient, "preconditioned": Preconditioned}


def save_policy(
    path: str | os.PathLike[str], flow: Flow, notes: Mapping[str, Any] | None = None
) -> None:
    """Store a flow, with built-in parts or your own. The code of your classes is not stored.

    Args:
        path: A file name ending in .npz.
        flow: Any flow, such as the result of `train`.
        notes: JSON values to keep with it.

    Example:
        >>> import gfjax
        >>> gfjax.save_policy("flow.npz", gfjax.Flow(gfjax.Extrapolated(0.25)))
        >>> gfjax.load_policy("flow.npz").auxiliary
        Extrapolated(m=0.25)
    """
    if not isinstance(flow, Flow):
        raise InputError(f"There is no flow to save in {flow!r:.60}; give a Flow.")
    header: dict[str, Any] = {
        "kind": _name_of(flow.step, _KINDS),
        "direction": direction_name(flow),
    }
    form, arrays = FORMAT._replace(version=1), named_arrays(flow.step)
    if None in header.values() or flow.auxiliary is not None:
        form, arrays, header = (
            FORMAT,
            named_arrays(flow),
            {"kind": "flow", "flow": outline_of(flow)},
        )
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError("The policy holds NaN or infinity; save one with finite weights.")
    header |= {"notes": notes or {}, "versions": storage.package_versions()}
    storage.write_arrays(Path(os.path.expanduser(path)), form, header, arrays)


def load_policy(path: str | os.PathLike[str] | None = None, *, like: Flow | None = None) -> Flow:
    """Read a stored flow. Nothing is imported or run, so define your own classes first.

    Args:
        path: The file. By default, the policy that ships as `--scheme learned`.
        like: A flow of the same classes and shapes, to take the stored arrays. It is needed if a
            part holds a function, as an `equinox.nn.MLP` does.

    Returns:
        The flow.

    Example:
        >>> import gfjax
        >>> type(gfjax.load_policy().step).__name__
        'NetworkPolicy'
    """
    file = SHIPPED if path is None else Path(os.path.expanduser(path))
    if file.is_dir():
        raise InputError(f"'{file}' is a folder; give the policy file, such as policy.npz in it.")
    header, arrays = storage.read_arrays(file, FORMAT)
    if header.get("kind") != "flow":
        with jax.ensure_compile_time_eval():  # the caller may be under jit
            flow = _policy_alone(header, arrays, file)
        header, arrays = {"flow": outline_of(flow)}, named_arrays(flow)
    if not all(x.dtype.kind in "biuf" and np.isfinite(x).all() for x in arrays.values()):
        raise FORMAT.damaged(file, "a weight is not a finite number")
    if like is None:
        try:
            blank = restored(rebuilt(header["flow"]), arrays, FORMAT, file)
            return Flow(blank.auxiliary, blank.step, blank.direction)
        except InputError as error:
            raise InputError(f"Cannot load '{file}': {error}") from None
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise FORMAT.damaged(file, f"its outline is malformed: {error!r}") from None
    if outline_of(like) != header.get("flow"):
        raise InputError(f"'{file}' holds a flow of other classes or shapes; give one like it.")
    return restored(like, arrays, FORMAT, file)


def _policy_alone(header: dict[str, Any], arrays: dict[str, np.ndarray], file: Path) -> Flow:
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


def shipped_mapping() -> Any:
    return load_policy(_SHIPPED_MAPPING).auxiliary


def shipped_mapping_step() -> StepPolicy:
    """The step policy that was trained with it."""
    return load_policy(_SHIPPED_MAPPING).step


def load_mapping(path: str) -> Any:
    return load_policy(path).auxiliary


def load_direction(path: str) -> Any:
    return load_policy(path).direction


def direction_name(flow: Flow) -> str | None:
    return _name_of(flow.direction, _DIRECTIONS)


def restored(blank: Any, arrays: Mapping[str, np.ndarray], form: storage.Format, path: Path) -> Any:
    """`blank` with each of its arrays replaced by the stored one of that name."""

    def read(name: str, leaf: Any) -> Any:
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise form.damaged(path, f"{name} is missing or has the wrong shape")
        return jax.device_put(arrays[name].astype(leaf.dtype))

    return filled(blank, read)


def _name_of(part: Any, names: Mapping[str, type]) -> str | None:
    return next((name for name, kind in names.items() if type(part) is kind), None)
