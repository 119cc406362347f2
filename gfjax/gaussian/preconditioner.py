"""Division by orbital-energy gaps, the leading part of the Kohn-Sham Hessian."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax.manifold import Orbitals, Square

_LEAST_GAP = 0.05  # Ha
_RESPONSE = 0.08  # Ha; stands in for the Hartree and exchange-correlation response


class GapPreconditioner(eqx.Module):
    """The eigenpairs of the guess Fock matrix stand for the empty levels."""

    levels: Float[Array, " basis"]
    states: Float[Array, "basis basis"]

    def __call__(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        return self.states @ _divide_by_gaps(self.levels, lagrange, self.states.T @ x)


def _inverse_gap(difference: Float[Array, "..."]) -> Float[Array, "..."]:
    return 1 / (jnp.maximum(difference, _LEAST_GAP) + _RESPONSE)


@jax.custom_jvp
def _divide_by_gaps(levels: Float[Array, " basis"], lagrange: Square, x: Orbitals) -> Orbitals:
    """Row a of X times the matrix function f(εₐ - Λ)."""
    occupied, rotation = jnp.linalg.eigh(lagrange)
    return (x @ rotation * _inverse_gap(levels[:, None] - occupied[..., None, :])) @ rotation.mT


@_divide_by_gaps.defjvp
def _divide_by_gaps_jvp(
    primals: tuple[Array, Square, Orbitals], tangents: tuple[Array, Square, Orbitals]
) -> tuple[Orbitals, Orbitals]:
    """The Daleckii-Krein formula, which stays finite for degenerate orbitals where eigh does not."""
    (levels, lagrange, x), (d_levels, d_lagrange, dx) = primals, tangents
    occupied, rotation = jnp.linalg.eigh(lagrange)
    gaps = levels[:, None] - occupied[..., None, :]
    f, slope = jax.jvp(_inverse_gap, (gaps,), (jnp.ones_like(gaps),))
    apart = gaps[..., :, None] - gaps[..., None, :]
    distinct = jnp.abs(apart) > jnp.finfo(x.dtype).eps ** 0.5
    quotient = (f[..., :, None] - f[..., None, :]) / jnp.where(distinct, apart, 1)
    divided = jnp.where(distinct, quotient, slope[..., None])
    x, dx = x @ rotation, dx @ rotation
    d_occupied = rotation.mT @ (d_lagrange + d_lagrange.mT) @ rotation / 2
    mixing = jnp.sum(x[..., None] * divided * d_occupied[..., None, :, :], axis=-2)
    return (x * f) @ rotation.mT, (dx * f + x * slope * d_levels[:, None] - mixing) @ rotation.mT
