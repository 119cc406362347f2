"""Small helpers for pytrees, and for numbers that may be traced."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

T = TypeVar("T")
P = ParamSpec("P")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast(tree: T, dtype: DTypeLike) -> T:
    """Turn every floating-point leaf, Python floats included, into an array of `dtype`."""

    def convert(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        if np.iscomplexobj(leaf):
            return jnp.asarray(leaf, jnp.result_type(dtype, jnp.complex64))
        return jnp.asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def ratio(top: Any, bottom: Any, otherwise: Any) -> Float[Array, "..."]:
    """top / bottom where bottom is positive, else `otherwise`, with finite derivatives."""
    # The derivative divides by bottom squared, which must not underflow.
    usable = bottom > jnp.finfo(jnp.result_type(bottom)).tiny ** 0.5 * 10
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Stop accelerators from rounding the operands of float32 matrix products."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds. Not differentiable in reverse mode.

    It is a loop of at most one turn because `lax.cond`, under `vmap`, would copy every array that
    `compute` reads once for each member of the batch.
    """
    start = (jnp.asarray(condition), otherwise)
    return jax.lax.while_loop(lambda c: c[0], lambda _: (jnp.array(False), compute()), start)[1]


def is_sharded(tree: Any) -> bool:
    concrete = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    return any(len(x.sharding.device_set) > 1 for x in concrete)
