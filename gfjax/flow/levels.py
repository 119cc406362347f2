"""Eigenvalues whose second derivatives stay finite where they are degenerate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax.manifold import Square, norm, symmetric_part

Spectrum = tuple[Float[Array, "*spin orbitals"], Square]


def eigenvalues(matrix: Square) -> Float[Array, "*spin orbitals"]:
    return _eigh(symmetric_part(matrix))[0]


@jax.custom_jvp
def _eigh(matrix: Square) -> Spectrum:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigh.defjvp
def _eigh_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Spectrum, Spectrum]:
    """Perturbation theory, less the coupling within a degenerate set, which cancels in its sum."""
    values, vectors = _eigh(*primals)
    coupling = vectors.mT @ tangents[0] @ vectors
    gaps = values[..., None, :] - values[..., None]
    apart = jnp.abs(gaps) > jnp.finfo(gaps.dtype).eps ** (2 / 3) * norm(values)
    turning = jnp.where(apart, coupling / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(coupling, axis1=-2, axis2=-1), vectors @ turning)
