"""Digests by which a resumed sweep or training knows the objects that it was given in Python."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gfjax._support.facts import Facts
from gfjax._support.programs import Program
from gfjax._support.traces import Tokens, TraceKey, array_tokens, hashed
from gfjax._support.warn import warn

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype)


def data_digest(value: Any) -> str:
    """Of the classes, numbers and arrays in a pytree. Stored results are found by it."""
    return hashed(_tokens(value, {}))


def stored_digest(key: TraceKey) -> str:
    """The part of a trace's key that outlives the process."""
    if key.is_partial:
        warn(
            "A trace does not show all of your code, as with a host callback, so a later resume "
            "cannot tell whether it has changed. After you edit it, overwrite the folder."
        )
    return key.digest


def _tokens(value: Any, seen: dict[int, Any]) -> Tokens:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif eqx.is_array(value):
        yield from array_tokens(value)
    elif id(value) in seen:
        yield f"again {list(seen).index(id(value))}"
    else:
        if not isinstance(value, tuple):  # equal tuples are one object in some processes only
            seen[id(value)] = value
        label, parts = _parts(value)
        yield f"{label} {len(parts)}"
        for part in parts:
            yield from _tokens(part, seen)


def _parts(value: Any) -> tuple[str, list[Any]]:
    """Any other object matters only by what it does in a trace."""
    if isinstance(value, type):
        return value.__name__, []
    if isinstance(value, Program):
        return "program", [stored_digest(value.key)]
    if isinstance(value, dict):
        return "dict", [x for item in value.items() for x in item]
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        return "fields", [type(value), *fields]
    is_opaque = isinstance(value, Facts) or jax.tree_util.all_leaves([value])  # a new key each time
    children = [] if is_opaque else jax.tree.leaves(value, is_leaf=lambda x: x is not value)
    return type(value).__name__, children
