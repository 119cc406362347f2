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
        is_staging = isinstance(jax.device_put(np.zeros(())), jax.core.Tracer)
        return (nested if is_staging else outermost())(*args, **kwargs)

    return wrapped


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
