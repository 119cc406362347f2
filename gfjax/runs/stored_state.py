"""The names under which files hold a flow's state. They stay when `State` changes."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

T = TypeVar("T")
Names = Mapping[str, str]  # from the stored name to the attribute

HISTORY: Names = {
    name: name
    for name in (
        *("energy", "gradient_norm", "dt", "time", "zeta", "orthogonality"),
        *("gradient_evaluations", "hessian_products"),
    )
}
STABILITY: Names = {
    name: name for name in ("checked", "lowest_eigenvalue", "gap", "escapes", "threshold")
}
STATE: Names = {
    **{f"point/{x}": f"point.{x}" for x in ("u", "energy", "terms", "gradient", "lagrange")},
    **{f"record/{name}": f"row.{attribute}" for name, attribute in HISTORY.items()},
    **{f"info/{x}": f"info.{x}" for x in ("step", "gradient_norm", "direction_norm", "slope")},
    "info/curvature": "info.known_curvature",
    **{
        f"info/recent/{x}": f"info.recent.{x}"
        for x in ("energy", "gradient_norm", "dt", "long", "short")
    },
    "direction": "direction",
    "memory": "memory",
    "mapping_memory": "mapping_memory",
    "rounding": "rounding",
    "dt": "retry_dt",
    "rejections": "rejections",
    "evaluated": "evaluated",
    "status": "code",
}
RUN_STATE: Names = {**STATE, "unsolved_steps": "unsolved_steps"}  # a training has no use for it


def by_name(tree: Any, names: Names) -> dict[str, Any]:
    return {name: operator.attrgetter(attribute)(tree) for name, attribute in names.items()}


def from_names(blank: T, names: Names, stored: Mapping[str, Any]) -> T:
    """The inverse of `by_name`."""
    present = {name: names[name] for name in names if jax.tree.leaves(stored[name])}
    parts = [stored[name] for name in present]
    return eqx.tree_at(lambda tree: list(by_name(tree, present).values()), blank, parts)


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """Each array by its path, such as "state/point/terms/kinetic"."""
    leaves = jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array))
    return {_name(path): np.asarray(leaf) for path, leaf in leaves}


def filled(blank: T, read: Callable[[str, Any], Any]) -> T:
    """`blank` with each array, or each shape of one, replaced by `read(name, old)`."""

    def replaced(path: Any, leaf: Any) -> Any:
        is_array = eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
        return read(_name(path), leaf) if is_array else leaf

    return jax.tree.map_with_path(replaced, blank)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")
