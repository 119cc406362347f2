"""`equinox.filter_jit`, keyed also on what a user's code among the arguments computes."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from gfjax._support.memory_maps import make_room_for_programs
from gfjax._support.traces import TraceKey, holds_user_code, unique_key
from gfjax._support.trees import is_traced

T = TypeVar("T")


def jit(function: Callable[..., T], donate: bool = False) -> Callable[..., T]:
    """The compiled function takes the keyword `key`: a `TraceKey` of any user's code that it calls.

    With such code and no key, it compiles at every call. With `donate`, it may reuse the buffers
    of every argument but the first.
    """
    traces = 0

    def keyed(first: tuple[TraceKey | None, Any], *rest: Any) -> T:
        nonlocal traces
        traces += 1
        return function(*first[1], *rest)

    keyed.__name__ = keyed.__qualname__ = getattr(function, "__name__", "program")
    # Equinox would hide JAX's warning of an unused donation by swapping Python's filters.
    program: Any = eqx.filter_jit(keyed, donate="warn-except-first" if donate else "none")

    def call(method: Callable[..., Any], *args: Any, key: TraceKey | None = None) -> Any:
        before = traces
        key = unique_key() if key is None and holds_user_code(args) else key
        result = method((key, args[:1]), *args[1:])
        if traces > before:
            make_room_for_programs()
        return result

    wrapped: Any = functools.wraps(function)(functools.partial(call, program))
    wrapped.lower = functools.partial(call, program.lower)
    return wrapped


def compile_ahead(program: Any, *args: Any, key: TraceKey) -> None:
    """Compile a function of `jit` for these arguments, so that its first call only runs.

    Threads that want the same program wait for one compilation.
    """
    program.lower(*args, key=key).compile()


def is_tracing(tree: Any = None) -> bool:
    """Whether any transformation of JAX is at work here, on `tree` or around it."""
    return is_traced((jax.device_put(np.zeros(())), tree))  # a tracer under an outer jit
