"""Checkpoints: a paused run, with enough about its problem and flow to refuse any other."""

import dataclasses
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.trees import cast
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.flow.loop import Run
from gfjax.flow.scheme import Flow
from gfjax.flow.stability import resolution
from gfjax.flow.state import History
from gfjax.flow.status import Code
from gfjax.problem import Problem
from gfjax.runs import storage
from gfjax.runs.stored_state import (
    HISTORY,
    RUN_STATE,
    STABILITY,
    by_name,
    filled,
    from_names,
    named_arrays,
)

FORMAT = storage.Format("checkpoint", 3)
_BASIS = "problem/orthonormalizer"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    path: Path
    header: dict[str, Any]  # problem, flow, solver, versions and steps
    arrays: dict[str, np.ndarray]

    @property
    def energy(self) -> float:
        return float(self._array("state/point/energy"))

    @property
    def has_converged(self) -> bool:
        return int(self._array("state/status")) == Code.converged

    def require_flow(self, flow: Flow) -> None:
        dtype = "float32" if self.header["problem"].get("dtype") == "float32" else "float64"
        self._require_same("flow", describe_flow(cast(flow, dtype)))

    def require_problem(self, problem: Problem) -> None:
        self._require_same("problem", describe_problem(problem))
        for name, basis in _basis_of(problem).items():
            stored = self._array(name)
            scale = np.abs(basis).max()
            if stored.shape != basis.shape or np.abs(stored - basis).max() > 1e-6 * scale:
                raise InputError(
                    f"The checkpoint '{self.path}' is in another orthonormal basis, as when a "
                    "dependent basis is pruned on another machine; resume it where it was made."
                )

    def restore(self, shapes: Run) -> tuple[Run, History]:
        """The run and its history, on the host."""

        def read(name: str, wanted: Any) -> np.ndarray:
            array = self._array(name)
            rows = (self.header["steps"] + 1,) if name.startswith("history/") else ()
            if (array.shape, array.dtype) != (rows + wanted.shape, wanted.dtype):
                raise FORMAT.damaged(self.path, f"{name} has the wrong shape or type")
            return array

        stored = filled(_named(shapes, shapes.state.row), read)
        state = from_names(shapes.state, RUN_STATE, stored["state"])
        run = Run(state, from_names(shapes.stability, STABILITY, stored["stability"]))
        return run, from_names(state.row, HISTORY, stored["history"])

    def _array(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise FORMAT.damaged(self.path, f"it lacks {name}")
        return self.arrays[name]

    def _require_same(self, what: str, current: dict[str, Any]) -> None:
        if found := list(_differences(self.header[what], storage.plain(current), "")):
            raise InputError(
                f"The checkpoint '{self.path}' is of another {what} ({'; '.join(found[:3])}). "
                "Give the same settings, or choose another folder."
            )


def write_checkpoint(
    path: Path, problem: Problem, flow: Flow, solver: dict[str, Any], run: Run, history: History
) -> None:
    header = describe_run(problem, flow, solver) | {"steps": int(run.state.steps)}
    arrays = named_arrays(_named(run, history))
    storage.write_arrays(path, FORMAT, header, arrays | _basis_of(problem))


def _named(run: Run, history: History) -> dict[str, Any]:
    return {
        "state": by_name(run.state, RUN_STATE),
        "history": by_name(history, HISTORY),
        "stability": by_name(run.stability, STABILITY),
    }


def read_checkpoint(path: Path) -> Checkpoint:
    header, arrays = storage.read_arrays(path, FORMAT)
    for key, kind in {"problem": dict, "flow": dict, "solver": dict, "steps": int}.items():
        if not isinstance(header.get(key), kind):
            raise FORMAT.damaged(path, f"its header lacks {key}")
    if not {"tol", "max_steps", "stable"} <= header["solver"].keys():
        raise FORMAT.damaged(path, "its header lacks solver settings")
    if header["format_version"] == 1 and (u := arrays.get("state/point/u")) is not None:
        arrays["state/rounding"] = np.zeros_like(u)
        arrays["stability/threshold"] = np.asarray(resolution(u.dtype), u.dtype)
    if header["format_version"] < 3:
        arrays["state/unsolved_steps"] = np.zeros((), np.int32)
    return Checkpoint(path, header, arrays)


def describe_run(problem: Problem, flow: Flow, solver: dict[str, Any]) -> dict[str, Any]:
    return {
        "problem": describe_problem(problem),
        "flow": describe_flow(flow),
        "solver": solver,
        "versions": storage.package_versions(),
    }


def describe_problem(problem: Problem) -> dict[str, Any]:
    if isinstance(problem, KohnShamProblem):
        settings = problem.describe()
    else:
        settings = {"data": _digest(jax.tree.leaves(eqx.filter(problem, eqx.is_array)))}
    return settings | {"dtype": str(problem.initial_orbitals.dtype)}


def describe_flow(part: Any) -> Any:
    """The types and numbers of a flow or of a part of one, as JSON values."""
    if dataclasses.is_dataclass(part):
        fields = {f.name: describe_flow(getattr(part, f.name)) for f in dataclasses.fields(part)}
        return {"type": type(part).__name__} | fields
    if isinstance(part, dict):
        return {str(key): describe_flow(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return [describe_flow(value) for value in part]
    if eqx.is_array(part):
        return np.asarray(part).item() if part.ndim == 0 else _digest([part])
    if isinstance(part, str | int | float | None):
        return part
    return getattr(part, "__name__", type(part).__name__)


def _differences(stored: Any, current: Any, name: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(current, dict):
        keys = ["type"] if stored.get("type") != current.get("type") else stored | current
        for key in keys:
            yield from _differences(stored.get(key), current.get(key), f"{name} {key}".strip())
    elif not _same(stored, current):
        there, here = (x.get("type", x) if isinstance(x, dict) else x for x in (stored, current))
        if max(len(str(there)), len(str(here))) > 60:
            yield f"other {name}"
        else:
            yield f"{name}: {there} there, {here} here"


def _same(stored: Any, current: Any) -> bool:
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_same, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return bool(np.isclose(stored, current, rtol=1e-12, atol=1e-15))
    return stored in (current, as_first_stored(current))


def as_first_stored(settings: Any) -> Any:
    """With the names that earlier releases stored, so that digests of settings stay the same."""
    if isinstance(settings, dict):
        return {name: as_first_stored(value) for name, value in settings.items()}
    return getattr(settings, "former", settings)


def _basis_of(problem: Problem) -> dict[str, np.ndarray]:
    """Settings do not fix a pruned Gaussian basis: the eigensolver chooses its signs."""
    basis = getattr(problem, "orthonormalizer", None)
    return {} if basis is None else {_BASIS: np.asarray(basis)}


def _digest(arrays: list[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode() + np.asarray(array).tobytes())
    return f"sha256 {digest.hexdigest()[:16]}"
