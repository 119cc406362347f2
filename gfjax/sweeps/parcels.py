"""Work as bytes for a Dask worker, with the user's own code inside.

A worker may lack the user's modules or hold old copies of them, so their code goes by value.
"""

import contextlib
import dataclasses
import io
import pickle
import sys
import types
from typing import Any, TypeVar

import cloudpickle
import equinox as eqx
from cloudpickle import cloudpickle as reducers

from gfjax._support.errors import InputError
from gfjax._support.fingerprint import is_users
from gfjax._support.programs import first_line


def packed(value: Any, sender: str) -> bytes:
    """A worker builds each of the user's classes once for each `sender`."""
    try:
        _Pickler(file := io.BytesIO(), sender).dump(value)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"A flow or a problem cannot be sent to the workers ({first_line(error)[:120]}); keep "
            "open files, locks and the like out of what its code reads."
        ) from None
    return file.getvalue()


def call(parcel: bytes) -> Any:
    function, item = pickle.loads(parcel)
    return function(item)


class _Pickler(cloudpickle.Pickler):
    """Calls cloudpickle's reducers itself, as `register_pickle_by_value` acts on every thread."""

    def __init__(self, file: io.BytesIO, sender: str) -> None:
        super().__init__(file)
        self.sender = sender

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType) and _is_users_source(value, value.__name__):
            content = {name: x for name, x in vars(value).items() if name != "__builtins__"}
            return reducers.dynamic_subimport, (value.__name__, content)
        if not isinstance(value, type | types.FunctionType | TypeVar):
            return super().reducer_override(value)
        is_own = _is_users_source(value, value.__module__)
        if isinstance(value, TypeVar):
            by_value = reducers._make_typevar, reducers._decompose_typevar(value)
            return by_value if is_own else NotImplemented
        if isinstance(value, type):
            reduce = reducers._dynamic_class_reduce if is_own else super().reducer_override
            return self._with_fields(value, reduce(value))
        if is_own or not reducers._should_pickle_by_reference(value):
            return self._dynamic_function_reduce(_without_forward_references(value))
        return NotImplemented

    def _with_fields(self, kind: type, reduced: Any) -> Any:
        if not isinstance(reduced, tuple) or len(reduced) <= 2 or len(reduced[1]) != 6:
            return reduced  # it goes by name, or is an Enum
        # cloudpickle makes an empty class and then fills it. But Equinox takes a class's pytree
        # from the fields that it is made with, so the empty one needs them.
        metaclass, name, bases, namespace, identity, extra = reduced[1]
        if issubclass(kind, eqx.Module):
            namespace = namespace | _outline(kind)
        # Under the old identity, a worker in this process would refill the user's own class.
        arguments = metaclass, name, bases, namespace, identity + self.sender, extra
        return reduced[0], arguments, *reduced[2:]


def _is_users_source(value: Any, module: str) -> bool:
    """cloudpickle sends what is in `__main__` by value anyway, and cannot send compiled code."""
    file = str(getattr(sys.modules.get(module), "__file__", None))
    return file.endswith(".py") and module != "__main__" and is_users(value)


def _outline(kind: Any) -> dict[str, Any]:
    """All that Equinox reads of a class as it is made. Annotations are lazy from Python 3.14."""
    bases = filter(dataclasses.is_dataclass, kind.__mro__[1:])
    inherited = {field for base in bases for field in dataclasses.fields(base)}
    blank: dict[str, Any] = {
        field.name: eqx.field(static=field.metadata.get("static", False), kw_only=True)
        for field in dataclasses.fields(kind)
        if field not in inherited
    }
    outline = blank | {"__annotations__": dict.fromkeys(blank, object)}
    if "__init__" in vars(kind) and not kind.__dataclass_params__.init:
        outline["__init__"] = _unfilled  # or subclasses would get a dataclass's in its place
    return outline


def _unfilled(self: Any) -> None:
    raise NotImplementedError


def _without_forward_references(function: types.FunctionType) -> types.FunctionType:
    """From Python 3.14 an annotation may name what is never defined, and fails when it is read."""
    with contextlib.suppress(Exception):
        function.__annotations__  # noqa: B018
        return function
    bare = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    for name in ("__name__", "__qualname__", "__module__", "__doc__", "__kwdefaults__", "__dict__"):
        setattr(bare, name, getattr(function, name))
    return bare
