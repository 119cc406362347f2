"""Matrix products whose gradients are as fast as they are.

XLA's fast CPU kernels take no transposed left factor, and they repack the right one. Autodiff alone
would give the gradients of these two products one fault or the other.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def transposed(a: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """A copy of Aᵀ, which XLA may not fold into a product."""
    return jax.lax.optimization_barrier(a.T)


@eqx.filter_custom_jvp
def project(c: Float[Array, "m k"], b: Float[Array, "m n"]) -> Float[Array, "k n"]:
    """Cᵀ B, for a small C."""
    return transposed(c) @ b


@project.def_jvp
def _project_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (c, b), (dc, db) = primals, tangents
    ct = transposed(c)
    return ct @ b, _add(None if dc is None else dc.T @ b, None if db is None else ct @ db)


@eqx.filter_custom_jvp
def expand(c: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """C B, for a small C."""
    return c @ b


@expand.def_jvp
def _expand_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (c, b), (dc, db) = primals, tangents
    through_b = None if db is None else jnp.einsum("km,kn->mn", transposed(c), db)
    return c @ b, _add(None if dc is None else dc @ b, through_b)


def _add(a: Any, b: Any) -> Array:
    return a if b is None else b if a is None else a + b
