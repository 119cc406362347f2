"""The Hartree and exact-exchange energies, from three forms of the two-electron integrals."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gfjax._support.blocks import Index, blocks_fit_cache, sum_over_blocks
from gfjax._support.buffers import round_up
from gfjax._support.products import transposed
from gfjax.manifold import Scalar

Coefficients = Float[Array, "spin functions orbitals"]
Orbitals = Float[Array, "functions orbitals"]
Unpacked = Float[Array, "functions functions fit"]

_UNPACKED_ON_CPU, _UNPACKED = 2**19, 2**27  # factors at a time, for exchange


class Pairs(eqx.Module):
    """Pairs μ ≥ ν of basis functions. The weight is 2 off the diagonal, and 0 for padding."""

    rows: Int[Array, " pairs"]
    columns: Int[Array, " pairs"]
    weights: Float[Array, " pairs"]

    def densities(self, c: Coefficients) -> Float[Array, "spin pairs"]:
        return self.weights * take(c @ c.mT, (slice(None), self.rows, self.columns))


class FittedCoulomb(eqx.Module):
    """(μν|λσ) = Σ_P B_μν,P B_λσ,P, for functionals with no exact exchange."""

    pairs: Pairs
    factors: Float[Array, "pairs fit"]

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, None]:
        return _fitted_hartree(self, c, occupation), None


class FittedCoulombExchange(eqx.Module):
    """The same factors, which for exchange are unpacked a few fitting functions at a time."""

    pairs: Pairs
    factors: Float[Array, "pairs fit"]
    places: Int[Array, "functions functions"]  # of each pair, counted from 1; 0 if it was dropped

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar]:
        fit = self.factors.shape[1]
        blocks = -(-fit // exchange_block(len(self.places)))
        size = min(round_up(-(-fit // blocks), 8), fit)
        inputs = (self.factors, self.places, c, size)
        squares = sum_over_blocks(_block_exchange, inputs, -(-fit // size))
        return _fitted_hartree(self, c, occupation), -occupation / 2 * squares


def exchange_block(functions: int) -> int:
    """The most fitting functions to unpack at a time."""
    return max((_UNPACKED_ON_CPU if blocks_fit_cache() else _UNPACKED) // functions**2, 32)


def _fitted_hartree(
    repulsion: FittedCoulomb | FittedCoulombExchange, c: Coefficients, occupation: Scalar
) -> Scalar:
    fitted = occupation * jnp.sum(repulsion.pairs.densities(c), axis=0) @ repulsion.factors
    return fitted @ fitted / 2


def _block_exchange(inputs: tuple[Array, Array, Coefficients, int], block: Index) -> Scalar:
    """Σ (P|ij)² over the spins and a block of fitting functions P."""
    factors, places, c, size = inputs
    start = jnp.minimum(block * size, factors.shape[1] - size)  # the last overlaps the one before
    is_new = start + jnp.arange(size, dtype=jnp.int32) >= block * size
    packed = jax.lax.dynamic_slice_in_dim(factors, start, size, axis=1)
    unpacked = take(jnp.pad(packed, ((1, 0), (0, 0))), places)
    # A second reader stops XLA from fusing that gather with a reshape, which it cannot vectorise.
    zero = 0 * unpacked[0, 0, 0]
    return sum((is_new @ _squares(spin, unpacked) for spin in c), zero)


@eqx.filter_custom_jvp
def _squares(c: Orbitals, b: Unpacked) -> Float[Array, " fit"]:
    """‖Cᵀ B C‖² for each of the symmetric matrices B."""
    return jnp.sum(_transformed(c, b)[1] ** 2, axis=(0, 1))


@_squares.def_jvp
def _squares_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (c, b), (dc, db) = primals, tangents
    half, both = _transformed(c, b)
    # By symmetry the two C change the norm alike, so B itself is multiplied only once.
    change = jnp.zeros_like(both) if db is None else _transformed(c, db)[1]
    if dc is not None:
        change += 2 * (dc.T @ half).reshape(both.shape)
    return jnp.sum(both**2, axis=(0, 1)), 2 * jnp.sum(both * change, axis=(0, 1))


def _transformed(c: Orbitals, b: Unpacked) -> tuple[Array, Float[Array, "orbitals orbitals fit"]]:
    """B C as a matrix with a row for each function, and Cᵀ B C."""
    (functions, orbitals), ct = c.shape, transposed(c)
    half = (ct @ b.reshape(functions, -1)).reshape(orbitals, functions, b.shape[2])
    half = half.swapaxes(0, 1).reshape(functions, -1)
    return half, (ct @ half).reshape(orbitals, orbitals, b.shape[2])


class ExactRepulsion(eqx.Module):
    """(μν|λσ) and, for exchange, [(μλ|νσ) + (μσ|νλ)]/2, each as a matrix over pairs."""

    pairs: Pairs
    coulomb: Float[Array, "pairs pairs"]
    exchange: Float[Array, "pairs pairs"] | None

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar | None]:
        densities = self.pairs.densities(c)
        total = occupation * jnp.sum(densities, axis=0)
        hartree = total @ (self.coulomb @ total) / 2
        if self.exchange is None:
            return hartree, None
        return hartree, -occupation / 2 * sum(d @ (self.exchange @ d) for d in densities)


Repulsion = FittedCoulomb | FittedCoulombExchange | ExactRepulsion


def take(array: Array, index: Any) -> Array:
    """array[index], with no code for indices out of range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
