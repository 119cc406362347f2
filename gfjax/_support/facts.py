"""Host-side values that travel with a pytree, and never cause a recompile."""

import dataclasses
import hashlib
import uuid
import weakref
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, UInt32

from gfjax._support.errors import InputError
from gfjax._support.pickling import ByValue
from gfjax._support.trees import is_sharded

T = TypeVar("T")


class _Entry:
    def __init__(self, value: Any) -> None:
        self.value = value


_entries: "weakref.WeakValueDictionary[bytes, _Entry]" = weakref.WeakValueDictionary()
_held_by_key_array: dict[int, list[_Entry | None]] = {}


@jax.tree_util.register_pytree_with_keys_class
class Facts(Generic[T]):
    """A value that stays on the host, found by a unique key that is the one leaf of this pytree.

    The key is data, so it follows its problem through `jit`, `stack` and indexing, and a host
    callback can be given it. The value lives as long as any array that holds its key.
    """

    key: UInt32[Array, "*batch 4"]

    def __init__(self, value: T, key: bytes | None = None) -> None:
        key = uuid.uuid4().bytes if key is None else key
        entry = _entries.setdefault(key, _Entry(value))
        with jax.ensure_compile_time_eval():
            self.key = jax.device_put(np.frombuffer(key, np.uint32))
        _hold(self.key, [entry])

    @property
    def is_known(self) -> bool:
        """Whether `read` has a value to give."""
        is_single = _is_readable(self.key) and self.key.ndim == 1
        return is_single and np.asarray(self.key).tobytes() in _entries

    def read(self) -> T:
        if isinstance(self.key, jax.core.Tracer):
            raise InputError(
                "The molecule and settings of a traced problem are not known; ask for them "
                "outside jit, vmap and grad."
            )
        if self.key.ndim > 1:
            raise InputError(
                "A stack has no one molecule or settings; ask the problem that went into it."
            )
        return look_up(self.key)

    def replace(self, **fields: Any) -> "Facts[T]":
        """With these fields of the value changed. Every process of a job derives the same key."""
        value: Any = self.read()
        if all(getattr(value, name) == new for name, new in fields.items()):
            return self
        key = hashlib.sha256(np.asarray(self.key).tobytes() + repr(fields).encode()).digest()[:16]
        new = Facts(dataclasses.replace(value, **fields), key)
        if not is_sharded(self):
            return new
        return _with_leaf(jax.device_put(np.asarray(new.key), self.key.sharding))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        return [(jax.tree_util.GetAttrKey("key"), self.key)], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Facts[Any]":
        facts = object.__new__(cls)
        (facts.key,) = leaves
        if id(facts.key) not in _held_by_key_array and _is_readable(facts.key):
            rows = np.asarray(facts.key).reshape(-1, 4)
            _hold(facts.key, [_entries.get(row.tobytes()) for row in rows])
        return facts

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self.key, jax.Array | np.ndarray):  # a shape, or a blank in a partition
            return _with_leaf, (self.key,)
        keys = np.asarray(self.key)
        return _restored, (keys, ByValue([look_up(row) for row in keys.reshape(-1, 4)]))

    def __deepcopy__(self, _: Any) -> "Facts[T]":
        return self  # neither the key nor the value ever changes

    def __repr__(self) -> str:
        return "Facts(...)"


def look_up(key: UInt32[Array | np.ndarray, "4"]) -> Any:
    """The value behind a concrete key."""
    entry = _entries.get(np.asarray(key, np.uint32).tobytes())
    if entry is None:
        raise InputError(
            "This problem's arrays were copied without its molecule and settings. It can be "
            "solved; for anything else, build it again."
        )
    return entry.value


def _restored(keys: np.ndarray, values: list[Any]) -> Facts[Any]:
    rows = keys.reshape(-1, 4)
    members = [Facts(value, row.tobytes()) for row, value in zip(rows, values, strict=True)]
    return members[0] if keys.ndim == 1 else _with_leaf(jax.device_put(keys))


def _with_leaf(leaf: Any) -> Facts[Any]:
    return Facts.tree_unflatten(None, [leaf])


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array | np.ndarray):
        return False
    is_local = getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated  # type: ignore[union-attr]
    return is_local and leaf.dtype == np.uint32 and leaf.shape[-1:] == (4,)


def _hold(array: Any, entries: list[_Entry | None]) -> None:
    _held_by_key_array[id(array)] = entries
    weakref.finalize(array, _held_by_key_array.pop, id(array), None)
