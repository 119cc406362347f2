"""Compiled programs on disk, found without tracing them.

JAX's own cache is keyed by the lowered program, and tracing and lowering a solve take longer than
a small molecule's whole run. These are keyed by all that decides the trace: the arguments' types,
shapes and static parts, gfjax's source, the libraries' versions and the machine.
Only programs for one CPU device are kept.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import os
import pickle
import pkgutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "pyscf")
_DIGEST_BYTES = 32
_store: contextvars.ContextVar[tuple[Path, dict[str, Any]] | None] = contextvars.ContextVar(
    "store", default=None
)


@contextlib.contextmanager
def stored_in(folder: str | None = None) -> Iterator[None]:
    """By default JAX's cache folder. It must be private, for its files are run."""
    folder = folder or jax.config.values["jax_compilation_cache_dir"]
    is_usable = (
        folder and os.path.isdir(folder) and jax.config.values["jax_enable_compilation_cache"]
    )
    token = _store.set((Path(str(folder)), {}) if is_usable else None)
    try:
        yield
    finally:
        _store.reset(token)


def stored_program(
    function: Callable[..., Any], args: tuple[Any, ...], donate: bool, options: Callable[[], Any]
) -> Callable[[], Any] | None:
    """A call of `function`, which holds no user's code. None if it cannot come from the store."""
    if (store := _store.get()) is None or jax.default_backend() != "cpu":
        return None
    folder, programs = store
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if any(isinstance(x, jax.core.Tracer) for x in leaves) or jax.device_count() > 1:
        return None
    try:  # pickle refuses a lambda or a closure, whose name would not tell it from another
        types = [str(jax.typeof(x)) + str(jax.typeof(x).weak_type) for x in leaves]
        identity = (function.__module__, function.__qualname__, donate, _surroundings())
        key = hashlib.sha256(_pickled((identity, types, structure, jax.tree.flatten(static))))
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, StopIteration):
        return None
    path, kept = folder / f"gfjax-{key.hexdigest()}-cache", len(jax.tree.leaves(arrays[0]))

    def flat(first: list[Any], rest: list[Any]) -> Any:
        result = function(*eqx.combine(jax.tree.unflatten(structure, first + rest), static))
        found, fixed = eqx.partition(result, eqx.is_array)
        return found, eqx.internal.Static(fixed)

    def call() -> Any:
        found, fixed = programs[path.name](leaves[:kept], leaves[kept:])
        return eqx.combine(found, fixed.value)

    if path.name not in programs:
        programs[path.name] = _read(path) or _make(
            path,
            jax.jit(flat, donate_argnums=(1,) * donate, compiler_options=options()),
            (leaves[:kept], leaves[kept:]),
        )
    return call


def _make(path: Path, jitted: Any, args: tuple[Any, ...]) -> Any:
    lowered = jitted.lower(*args)
    if "callback" in lowered.as_text():  # which points into this process
        return lowered.compile()
    # JAX need not keep a second copy.
    least = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float("inf"))
    try:
        compiled = lowered.compile()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
    with contextlib.suppress(Exception):  # a cache that cannot be written only costs time
        program, *trees = serialize_executable.serialize(compiled)
        if _unpickled(_pickled(trees)) != trees:
            return compiled
        content = _pickled((program, *trees))
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    return compiled


def _read(path: Path) -> Any:
    """None if the entry is missing or damaged."""
    with contextlib.suppress(Exception):
        data = path.read_bytes()
        if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
            # JAX links LAPACK when it first lowers a call of it.
            jax.jit(jax.lax.linalg.qr).lower(np.eye(1))
            return serialize_executable.deserialize_and_load(*_unpickled(data[_DIGEST_BYTES:]))
    return None


class _Pickler(pickle.Pickler):
    """Equinox marks what a module lacks by an object that a copy cannot stand in for."""

    def persistent_id(self, value: Any) -> str | None:
        module = type(value).__module__
        if module.startswith("equinox.") and type(value).__name__ == "_Missing":
            return next(f"{module}:{k}" for k, v in vars(sys.modules[module]).items() if v is value)
        return None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return pkgutil.resolve_name(name)


def _unpickled(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data)).load()


def _pickled(value: Any) -> bytes:
    """The same for equal values, whichever of their parts are one object."""
    pickler = _Pickler(buffer := io.BytesIO())
    pickler.fast = True
    pickler.dump(value)
    return buffer.getvalue()


@functools.cache
def _machine_and_source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    return repr((source, sys.version, features, os.cpu_count()))


def _surroundings() -> str:
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    settings = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_", "GFJAX_")))
    return repr((_machine_and_source(), versions, settings, sorted(jax.config.values.items())))
