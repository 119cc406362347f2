"""A sum over blocks whose value and gradient are taken together, one block at a time.

Plain reverse mode would stream every intermediate array through memory twice. Here each block is
differentiated (by autodiff) while it is still in cache. The rule is itself ordinary JAX, so forward
mode, reverse mode and higher derivatives all go through it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]
Inputs = TypeVar("Inputs")
BlockTerm = Callable[[Inputs, Int[Array, ""]], Scalar]
Count = int | Int[Array, ""]


def sum_over_blocks(term: BlockTerm[Inputs], inputs: Inputs, count: Count) -> Scalar:
    """Σ term(inputs, i) for i below `count`. Every array that `term` reads must be in `inputs`.

    If `count` is an array, the gradient cannot be differentiated again in reverse mode.
    """
    return _fused_sum(inputs, count, term=term)


def _accumulate(function: Callable[[Int[Array, ""]], Any], count: Count) -> Any:
    function = jax.jit(function)  # so that finding the shapes and scanning share one trace
    shapes = jax.eval_shape(function, jax.ShapeDtypeStruct((), jnp.int32))
    zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def add(total: Any, index: Int[Array, ""]) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(index)), None

    if isinstance(count, int):
        return jax.lax.scan(add, zero, jnp.arange(count, dtype=jnp.int32))[0]
    return jax.lax.fori_loop(jnp.int32(0), count, lambda index, total: add(total, index)[0], zero)


@eqx.filter_custom_jvp
def _fused_sum(inputs: Any, count: Count, *, term: BlockTerm[Any]) -> Scalar:
    return _accumulate(lambda index: term(inputs, index), count)


@_fused_sum.def_jvp
def _fused_sum_jvp(
    primals: tuple[Any, Count], tangents: tuple[Any, None], *, term: BlockTerm[Any]
) -> tuple[Scalar, Scalar]:
    (inputs, count), (tangent, _) = primals, tangents
    is_moving = jax.tree.map(lambda _, t: t is not None, inputs, tangent)
    moving, fixed = eqx.partition(inputs, is_moving)
    block = jax.value_and_grad(lambda x, index: term(eqx.combine(x, fixed), index))
    value, gradient = _accumulate(lambda index: block(moving, index), count)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
    return value, sum((jnp.sum(g * t).real for g, t in pairs), jnp.zeros_like(value))
