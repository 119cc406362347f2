"""Anderson acceleration of a fixed-point iteration (Walker and Ni, SINUM 49, 1715, 2011)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.lapack import solve
from gfjax._support.trees import ratio
from gfjax.flow.flat import flat, shaped
from gfjax.manifold import Orbitals, Scalar, norm

_MEMORY = 20
_DIVERGED = 1e6  # growth of the residual at which the iteration gives up

# (x, iteration) -> (image of x, residual that counts as solved, by-products)
Update = Callable[[Orbitals, Int[Array, ""]], tuple[Orbitals, Scalar, Any]]


class FixedPoint(NamedTuple):
    x: Orbitals
    extras: Any  # the by-products of the update at x
    solved: Bool[Array, ""]
    iterations: Int[Array, ""]


class _Carry(NamedTuple):
    result: FixedPoint
    next_x: Orbitals
    residual: Orbitals
    first_size: Scalar
    image_changes: Float[Array, "memory size"]
    residual_changes: Float[Array, "memory size"]


def fixed_point(update: Update, x0: Orbitals, extras: Any, max_iterations: int) -> FixedPoint:
    """Solve x = update(x). `extras` is an example of the by-products, for their shapes."""
    ridge = 100 * jnp.finfo(x0.dtype).eps * jnp.eye(_MEMORY, dtype=x0.dtype)

    def unfinished(c: _Carry) -> Bool[Array, ""]:
        bounded = norm(c.residual) <= _DIVERGED * c.first_size  # false for NaN too
        return ~c.result.solved & bounded & (c.result.iterations < max_iterations)

    def iterate(c: _Carry) -> _Carry:
        k, x = c.result.iterations, c.next_x
        image, tolerance, extras = update(x, k)
        residual = image - x
        change = residual - c.residual
        scale = jnp.where(k > 0, ratio(1, norm(change), 0), 0)
        images = c.image_changes.at[k % _MEMORY].set(scale * flat(x - c.result.x + change))
        residuals = c.residual_changes.at[k % _MEMORY].set(scale * flat(change))
        weights = solve(residuals @ residuals.T + ridge, residuals @ flat(residual)[:, None])[:, 0]
        return _Carry(
            FixedPoint(x, extras, norm(residual) <= tolerance, k + 1),
            image - shaped(weights @ images, x),
            residual,
            jnp.where(k == 0, norm(residual), c.first_size),
            images,
            residuals,
        )

    empty = jnp.zeros((_MEMORY, x0.size), x0.dtype)
    nothing = FixedPoint(x0, extras, jnp.array(False), jnp.array(0, jnp.int32))
    start = _Carry(nothing, x0, jnp.zeros_like(x0), jnp.zeros((), x0.dtype), empty, empty)
    return jax.lax.while_loop(unfinished, iterate, start).result
