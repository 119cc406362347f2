"""A digest of a user's code and of all that it reads, which `jit` cannot see by itself."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gfjax._support.programs import Program

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype)
_METHODS = ("__call__", "__getitem__", "__getattr__")  # the dunders that a trace may run


def fingerprint(value: Any) -> str:
    """The same in every process for the same numbers, code, globals and closures."""
    digest = hashlib.sha256()
    for token in _tokens(value, frozenset(), {}):
        digest.update(token if isinstance(token, bytes) else f"{token}\0".encode())
    return digest.hexdigest()[:20]


def users_code(tree: Any) -> list[Any]:
    """The classes and functions in a pytree that are neither gfjax's nor a library's."""
    leaves, structure = jax.tree.flatten(tree)
    found = [leaf for leaf in leaves if callable(leaf) and is_users(leaf)]
    return [*_users_nodes(structure), *found]


@functools.lru_cache(maxsize=256)
def _users_nodes(structure: Any) -> tuple[Any, ...]:
    kind, static = structure.node_data() or (dict, None)
    own = (kind, static) if is_users(kind) else ()
    return own + tuple(x for child in structure.children() for x in _users_nodes(child))


def is_users(value: Any) -> bool:
    if isinstance(value, functools.partial):
        return True
    name = value.__name__ if isinstance(value, types.ModuleType) else None
    name = name or getattr(value, "__module__", None) or ""
    if name == "__main__":  # whose file may be a notebook's launcher
        return True
    package = name.partition(".")[0]
    if package == "gfjax" or package in sys.stdlib_module_names and package != "builtins":
        return False
    if package == "builtins":  # where `exec` puts a class
        return isinstance(value, type) and any(
            isinstance(x, types.FunctionType) for x in vars(value).values()
        )
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return not (file.startswith(_INSTALLED) or "site-packages" in file)


def _tokens(value: Any, names: frozenset[str], seen: dict[int, Any]) -> Iterator[str | bytes]:
    """`names` are the attributes that the code at hand mentions: all it can read of a module."""
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, jax.core.Tracer):
        yield f"tracer {id(value)}"
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _tokens(jax.random.key_data(value), names, seen)
    elif isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}", np.asarray(value).tobytes())
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif (place := hash((id(value), names if isinstance(value, types.ModuleType) else 0))) in seen:
        yield f"again {list(seen).index(place)}"
    else:
        if not isinstance(value, tuple):  # equal tuples are one object in some processes only
            seen[place] = value
        label, parts, names = _parts(value, names)
        yield f"{label} {len(parts)}"
        for part in parts:
            yield from _tokens(part, names, seen)


def _parts(value: Any, names: frozenset[str]) -> tuple[str, list[Any], frozenset[str]]:
    kind = type(value)
    if isinstance(value, list | tuple | np.ndarray):
        return kind.__name__, list(value), names
    if isinstance(value, dict | types.MappingProxyType):
        return "dict", [x for item in value.items() for x in item], names
    if isinstance(value, Program):  # a trace keeps the globals as they were
        return "program", list(value.content), names
    if isinstance(value, types.CodeType):
        return "code", [value.co_code, value.co_names, value.co_consts], names
    if isinstance(value, types.ModuleType):
        is_own = is_users(value)
        read = {name: vars(value)[name] for name in sorted(names & vars(value).keys())}
        return value.__name__, [x for x in read.values() if is_own or isinstance(x, _PLAIN)], names
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords], names
    if isinstance(value, types.MethodType):
        return "method", [value.__func__, value.__self__], names
    if isinstance(value, property):
        return "property", [value.fget], names
    if isinstance(value, type):
        return value.__name__, _class_parts(value) if is_users(value) else [], names
    if isinstance(value, types.FunctionType) and is_users(value):
        return _function_parts(value)
    if callable(value) or isinstance(value, classmethod):
        # Equinox keeps a method in `method`; jit and the like keep their function in `__wrapped__`.
        wrapped = getattr(value, "__wrapped__", None)
        if wrapped is not None or isinstance(value, types.FunctionType | np.ufunc):
            return getattr(value, "__name__", ""), [wrapped], names
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        return "fields", [kind, *fields], names
    attributes = getattr(value, "__dict__", None) or {}
    attributes = attributes | {n: getattr(value, n, None) for n in getattr(kind, "__slots__", ())}
    if not is_users(kind):
        attributes = {name: x for name, x in attributes.items() if name in names | {"method"}}
    return getattr(value, "__name__", "object"), [kind, attributes], names


def _class_parts(kind: type) -> list[Any]:
    members = {
        name: member
        for name, member in sorted(vars(kind).items())
        if name in _METHODS or not name.startswith(("__", "_abc_"))
    }
    return [list(kind.__bases__), members]


def _function_parts(function: types.FunctionType) -> tuple[str, list[Any], frozenset[str]]:
    names = frozenset(_names_in(function.__code__))
    read = {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }
    cells = [_content(cell) for cell in function.__closure__ or ()]
    defaults = [function.__defaults__, function.__kwdefaults__]
    imported = list(filter(is_users, _imported_by(function.__code__)))
    return "function", [function.__code__, read, cells, defaults, *imported], names


@functools.lru_cache(maxsize=1024)
def _imported_by(code: types.CodeType) -> tuple[types.ModuleType, ...]:
    """The modules that a function imports when it runs, which are not among its globals."""
    modules = [x for c in code.co_consts if isinstance(c, types.CodeType) for x in _imported_by(c)]
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            with contextlib.suppress(Exception):  # running the function would name the fault
                modules.append(importlib.import_module(instruction.argval))
    return tuple(modules)


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
