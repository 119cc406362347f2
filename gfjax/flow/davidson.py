"""The lowest eigenpair of a symmetric operator, by Davidson's method with thick restarts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.lapack import eigh
from gfjax._support.trees import ratio
from gfjax.flow.flat import flat, shaped
from gfjax.manifold import Orbitals, Scalar, norm
from gfjax.problem import Operator

_SUBSPACE, _KEPT = 20, 6
_MAX_PRODUCTS = 1000


class Eigenpair(NamedTuple):
    value: Scalar  # infinite if the space is empty
    vector: Orbitals
    converged: Bool[Array, ""]
    products: Int[Array, ""]
    largest: Scalar  # the longest image of a unit vector: a lower bound on the operator's norm


def no_eigenpair(like: Orbitals) -> Eigenpair:
    zero, none = jnp.zeros((), like.dtype), jnp.array(0, jnp.int32)
    return Eigenpair(zero + jnp.inf, jnp.zeros_like(like), jnp.array(True), none, zero)


class _Carry(NamedTuple):
    best: Eigenpair
    candidate: Orbitals
    basis: Float[Array, "subspace size"]
    images: Float[Array, "subspace size"]
    size: Int[Array, ""]


def lowest_eigenpair(
    operator: Operator,
    restrict: Operator,
    precondition: Callable[[Orbitals, Scalar], Orbitals],
    like: Orbitals,
    tolerance: Callable[[Scalar, Scalar], Scalar],
) -> Eigenpair:
    """Search the range of the projector `restrict`, from a seeded start that has no symmetry.

    `precondition(residual, value)` approximates (operator - value)⁻¹. The search stops once the
    residual is below `tolerance(value, largest)`.
    """
    slots = jnp.arange(_SUBSPACE)

    def unfinished(c: _Carry) -> Bool[Array, ""]:
        return ~c.best.converged & ~jnp.isnan(c.best.value) & (c.best.products < _MAX_PRODUCTS)

    def expand(c: _Carry) -> _Carry:
        new = c.candidate
        for _ in range(2):  # the second pass removes what rounding left of the first
            new = restrict(new - shaped((c.basis @ flat(new)) @ c.basis, like))
            new *= ratio(1, norm(new), 0)
        basis = c.basis.at[c.size].set(flat(new))
        images = c.images.at[c.size].set(flat(operator(new)))
        small = basis @ images.T
        # Unused slots get an eigenvalue above all the others.
        unused = jnp.where(
            jnp.sum(basis**2, axis=1) > 0.5,
            0,
            2 * norm(small) + jnp.finfo(small.dtype).tiny ** 0.25,
        )
        values, rotation = eigh(small + jnp.diag(unused))
        vector = shaped(rotation[:, 0] @ basis, like)
        residual = shaped(rotation[:, 0] @ images, like) - values[0] * vector
        largest = jnp.maximum(c.best.largest, norm(images[c.size]))
        converged = norm(residual) <= tolerance(values[0], largest)
        full = c.size + 1 == _SUBSPACE
        keep = jnp.where(full, rotation.T * (slots < _KEPT)[:, None], slots[:, None] == slots)
        return _Carry(
            Eigenpair(values[0], vector, converged, c.best.products + 1, largest),
            restrict(precondition(residual, values[0])),
            keep @ basis,
            keep @ images,
            jnp.where(full, _KEPT, c.size + 1),
        )

    noise = restrict(jax.random.normal(jax.random.key(0), like.shape, like.dtype))
    zero, none = jnp.zeros((), like.dtype), jnp.array(0, jnp.int32)
    nothing = no_eigenpair(like)._replace(converged=norm(noise) < 1e-4)
    empty = jnp.zeros((_SUBSPACE, like.size), like.dtype)
    start = _Carry(nothing, restrict(precondition(noise, zero)), empty, empty, none)
    return jax.lax.while_loop(unfinished, expand, start).best
