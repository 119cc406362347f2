"""Orbitals as one vector. Basis rows come first, so that rows split over devices stay split."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax.manifold import Orbitals


def flat(x: Orbitals) -> Float[Array, " size"]:
    return jnp.moveaxis(x, -2, 0).ravel()


def shaped(vector: Float[Array, " size"], like: Orbitals) -> Orbitals:
    *spin, basis, orbitals = like.shape
    return jnp.moveaxis(vector.reshape(basis, *spin, orbitals), 0, -2)
