"""A flow's classes and settings as JSON values, from which it can be made again with no pickle."""

import dataclasses
import importlib
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax

from gfjax._support.errors import InputError

_SEQUENCES = {"list": list, "tuple": tuple}


def outline_of(value: Any) -> Any:
    """Arrays leave only their shapes, and anything that JSON cannot hold only its name."""
    if isinstance(value, eqx.Module):
        fields = {f.name: outline_of(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": _name(type(value)), "fields": fields}
    if eqx.is_array(value):
        return {"shape": list(value.shape), "dtype": str(value.dtype)}
    if type(value) in (list, tuple):
        return {type(value).__name__: [outline_of(entry) for entry in value]}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {key: outline_of(entry) for key, entry in value.items()}}
    if value is None or type(value) in (bool, int, float, str):
        return value
    return {"opaque": getattr(value, "__name__", type(value).__name__)}


def rebuilt(outline: Any) -> Any:
    """The tree, with shapes for arrays. Only Equinox modules that are defined already are made."""
    if not isinstance(outline, dict):
        return outline
    if "shape" in outline:
        return jax.ShapeDtypeStruct(tuple(outline["shape"]), outline["dtype"])
    if "opaque" in outline:
        raise InputError(
            f"it holds {outline['opaque']}, which is code; give load_policy a flow as like=."
        )
    if "class" not in outline:
        ((kind, entries),) = outline.items()
        if kind == "dict":
            return {key: rebuilt(entry) for key, entry in entries.items()}
        return _SEQUENCES[kind](map(rebuilt, entries))
    module: Any = object.__new__(_defined(outline["class"], set(outline["fields"])))
    for name, entry in outline["fields"].items():
        object.__setattr__(module, name, rebuilt(entry))
    return module


def _name(kind: type) -> str:
    """A user's class may move between a notebook and a file, so its module is left out."""
    package = kind.__module__.partition(".")[0]
    return f"{package}.{kind.__name__}" if package in ("gfjax", "equinox") else kind.__name__


def _defined(name: str, fields: set[str]) -> type:
    """Of several classes with one name, as a notebook leaves behind, the one defined last."""
    importlib.import_module("gfjax.flow.krylov")  # and with it all the built-in parts
    matches = [
        kind
        for kind in _subclasses(eqx.Module)
        if _name(kind) == name and {field.name for field in dataclasses.fields(kind)} == fields
    ]
    if not matches:
        raise InputError(f"it needs a class {name} with the fields {sorted(fields)}; define it.")
    if len({(kind.__module__, kind.__qualname__) for kind in matches}) > 1:
        raise InputError(
            f"several modules define a class {name}; give load_policy a flow as like=."
        )
    return matches[-1]


def _subclasses(kind: type) -> Iterator[Any]:
    subclasses: list[type] = kind.__subclasses__()
    for subclass in subclasses:
        yield subclass
        yield from _subclasses(subclass)
