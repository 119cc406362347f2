"""Pickles of what Python's own `pickle` refuses: lambdas, local classes and PySCF's objects."""

import contextlib
import copy
import dataclasses
import io
import pickle
import sys
import types
import uuid
from typing import Any

import cloudpickle
import equinox as eqx
from cloudpickle import cloudpickle as reducers

_PROCESS = uuid.uuid4().hex


@dataclasses.dataclass
class ByValue:
    """Goes into any pickle in place of its value, and comes out as that value."""

    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        Pickler(file := io.BytesIO(), _PROCESS).dump(self.value)
        return pickle.loads, (file.getvalue(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.value, memo)


class Pickler(cloudpickle.Pickler):
    """A reader builds each class that goes by value once for each `sender`."""

    def __init__(self, file: io.BytesIO, sender: str) -> None:
        super().__init__(file)
        self.sender = sender

    def is_sent_by_value(self, value: Any) -> bool:
        """Whether to send the code of a class or a function that could go by its name."""
        return False

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ByValue):
            return _same, (value.value,)
        if (lib := sys.modules.get("pyscf.lib")) and (reduced := _reduce_pyscf(value, lib)):
            return reduced
        if isinstance(value, type):
            is_own = self.is_sent_by_value(value)
            reduce = reducers._dynamic_class_reduce if is_own else super().reducer_override
            return self._with_fields(value, reduce(value))
        if not isinstance(value, types.FunctionType):
            return super().reducer_override(value)
        if self.is_sent_by_value(value) or not reducers._should_pickle_by_reference(value):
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


def _same(value: Any) -> Any:
    return value


def _reduce_pyscf(value: Any, lib: Any) -> tuple[Any, ...] | None:
    """PySCF makes classes as it runs, and its own pickles drop or reset some of the settings."""
    if isinstance(value, lib.StreamObject):
        state = {name: x for name, x in vars(value).items() if name != "stdout"}
        return object.__new__, (type(value),), state, None, None, _fill
    if isinstance(value, type) and vars(value).get("__name_mixin__") == value.__name__:
        has_a_name = getattr(sys.modules.get(value.__module__), value.__name__, None) is value
        is_mixture = not any(map(callable, vars(value).values()))
        if is_mixture and not has_a_name:
            return lib.make_class, (value.__bases__, value.__name__)
    return None


def _fill(target: Any, state: dict[str, Any]) -> None:
    vars(target).update(state)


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
