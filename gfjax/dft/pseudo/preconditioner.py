"""An approximate inverse of X ↦ H X - X Λ, from the kinetic energy."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax import manifold
from gfjax._support.lapack import inverse_cholesky
from gfjax.manifold import Orbitals, Square

GAP = 0.35  # Ha; a typical distance from the highest orbital to the empty ones
_TYPICAL_DEPTH = 0.6  # Ha
_SCALE = 1.4  # the potential cancels part of T where orbitals lie; fitted on small molecules
_SQUARINGS = 10


def kinetic_inverse(kinetic: Float[Array, " basis"], depth: Square, x: Orbitals) -> Orbitals:
    """A multiple of the Y with T Y + Y D = X: exact at T = 0, and to leading order at large T."""
    inverse = 1 / (kinetic[:, None] + _TYPICAL_DEPTH)
    low = _TYPICAL_DEPTH * inverse
    root = inverse_cholesky(depth)
    weighted = x @ (_TYPICAL_DEPTH * root.mT @ root)
    return _SCALE * inverse * (low * weighted + (1 - low) * x)


def orbital_depths(u: Orbitals, lagrange: Square) -> Square:
    """GAP + λmax - Λ, which is positive definite whatever Λ is."""
    identity = jnp.eye(u.shape[-1], dtype=lagrange.dtype)
    filled = identity * manifold.occupied(u)[..., None]
    lagrange = filled @ manifold.symmetric_part(lagrange) @ filled
    shift = _smooth_norm(lagrange, 1.0)
    highest = _largest_eigenvalue_bound(lagrange + shift * filled) - shift
    return GAP * identity + highest * filled - lagrange


def _largest_eigenvalue_bound(matrix: Square) -> Float[Array, "*spin 1 1"]:
    """‖Aᵖ‖^(1/p) for a large p: close above λmax, and smooth where eigenvalues cross."""

    def square(power: Square, exponent: Array) -> tuple[Square, Array]:
        norm = _smooth_norm(power, 1e-3)
        return (power / norm) @ (power / norm), exponent * jnp.log(norm)

    exponents = 0.5 ** jnp.arange(_SQUARINGS + 1, dtype=matrix.dtype)
    return jnp.exp(jnp.sum(jax.lax.scan(square, matrix, exponents)[1], axis=0))


def _smooth_norm(matrix: Square, floor: float) -> Float[Array, "*spin 1 1"]:
    return jnp.sqrt(jnp.sum(matrix**2, axis=(-2, -1), keepdims=True) + floor**2)
