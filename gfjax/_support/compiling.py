"""`jit` with the XLA settings that suit these programs on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from gfjax._support.executables import stored_program
from gfjax._support.fingerprint import fingerprint, users_code
from gfjax._support.memory_maps import make_room_for_programs
from gfjax._support.trees import is_traced

T = TypeVar("T")
P = ParamSpec("P")

_CPU_OPTIONS: dict[str, Any] = {
    # YNNPACK's matrix products are faster than Eigen's, and its sums slower than XLA's own.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    # The older emitters give code as fast, in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
}
# XLA would hand half of an operation that takes microseconds to another core, and wait for it.
_ONE_CORE: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_same_code: dict[str | None, str | None] = {}


def jit(function: Callable[P, T], donate: bool = False) -> Callable[P, T]:
    """`equinox.filter_jit`, and gfjax's one cache of compiled programs.

    It traces again when a user's code among the arguments has changed, or anything that it reads.
    It is tuned when it is the outermost program; JAX allows no more. With `donate`, it may then
    reuse the buffers of every argument but the first.
    """
    traces = 0

    def versioned(first: tuple[str | None, Any], *rest: Any, **kwargs: Any) -> T:
        nonlocal traces
        traces += 1
        return function(*first[1], *rest, **kwargs)  # type: ignore[call-arg]

    versioned.__name__ = versioned.__qualname__ = getattr(function, "__name__", "program")
    nested = eqx.filter_jit(versioned)

    @functools.cache
    def outermost(one_core: bool) -> Callable[..., T]:
        # Equinox would hide JAX's warning of an unused donation by swapping Python's filters.
        donated = "warn-except-first" if donate else "none"
        return eqx.filter_jit(versioned, donate=donated, compiler_options=cpu_options(one_core))  # type: ignore[call-overload]

    def call(program: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        code, before = users_code((args, kwargs)), traces
        version = fingerprint(code) if code else None
        version = _same_code.get(version, version)
        result = program((version, args[:1]), *args[1:], **kwargs)
        if code and traces > before:  # what tracing changed, such as a count of calls, is no change
            _same_code.setdefault(fingerprint(code), version)
        return result

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        is_staged = any(map(_is_staged, jax.tree.leaves((_probe(), args, kwargs))))
        if not (is_staged or kwargs or users_code(args)) and (
            stored := stored_program(function, args, donate, lambda: cpu_options(_is_small(args)))
        ):
            return stored()
        before = traces
        result = call(nested if is_staged else outermost(_is_small(args)), args, kwargs)
        if traces > before and not is_staged:
            make_room_for_programs()
        return result

    wrapped.lower = lambda *args: call(outermost(_is_small(args)).lower, args, {})  # type: ignore[attr-defined]
    return wrapped


def compile_ahead(program: Callable[..., Any], *args: Any) -> None:
    """Compile a function of `jit` for these arguments, so that its first call only runs.

    Threads that want the same program wait for one compilation.
    """
    program.lower(*args).compile()  # type: ignore[attr-defined]


def is_tracing(tree: Any = None) -> bool:
    """Whether any transformation of JAX is at work here, on `tree` or around it."""
    return is_traced((_probe(), tree))


def _is_small(tree: Any) -> bool:
    """Whether some module in it `has_small_operations`."""

    def says_so(node: Any) -> bool:
        return isinstance(node, eqx.Module) and getattr(node, "has_small_operations", False)

    return any(map(says_so, jax.tree.leaves(tree, is_leaf=says_so)))


def _probe() -> jax.Array:
    """A tracer under an outer jit, whatever the arguments."""
    return jax.device_put(np.zeros(()))


def _is_staged(leaf: Any) -> bool:
    """Whether a transformation other than `vmap` is tracing this. A derivative stages its calls."""
    while isinstance(leaf, jax.core.Tracer) and type(leaf).__name__ == "BatchTracer":
        leaf = leaf.val  # type: ignore[attr-defined]
    return isinstance(leaf, jax.core.Tracer)


@functools.cache
def cpu_options(one_core: bool = False) -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(lambda: ()).lower()
    options = _CPU_OPTIONS | (_ONE_CORE if one_core else {})

    def is_known(name: str) -> bool:
        try:
            probe.compile({name: options[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in options.items() if is_known(name)}
