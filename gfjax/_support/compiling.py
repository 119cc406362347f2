"""`jit` with the XLA settings that suit these programs on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

T = TypeVar("T")
P = ParamSpec("P")

_CPU_OPTIONS: dict[str, Any] = {
    # YNNPACK's kernels keep independent small products from running on different cores.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older emitters give code as fast, in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
}


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`, tuned when it is the outermost program. JAX allows no more."""
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable[P, T]:
        return eqx.filter_jit(function, compiler_options=cpu_options())  # type: ignore[call-overload]

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        probe = jax.device_put(np.zeros(()))  # a tracer under an outer jit, whatever the arguments
        is_staged = any(map(_is_staged, jax.tree.leaves((probe, args, kwargs))))
        return (nested if is_staged else outermost())(*args, **kwargs)

    return wrapped


def _is_staged(leaf: Any) -> bool:
    """Whether a transformation other than `vmap` is tracing this. A derivative stages its calls."""
    while isinstance(leaf, jax.core.Tracer) and type(leaf).__name__ == "BatchTracer":
        leaf = leaf.val  # type: ignore[attr-defined]
    return isinstance(leaf, jax.core.Tracer)


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(lambda: ()).lower()

    def is_known(name: str) -> bool:
        try:
            probe.compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if is_known(name)}
