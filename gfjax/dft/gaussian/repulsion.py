"""The Hartree and exact-exchange energies, from three forms of the two-electron integrals."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gfjax._support.blocks import Index, blocks_fit_cache, sum_over_blocks, unfused
from gfjax._support.buffers import round_up
from gfjax.manifold import Scalar

Coefficients = Float[Array, "spin functions orbitals"]
Orbitals = Float[Array, "functions orbitals"]
Unpacked = Float[Array, "fit functions functions"]

_UNPACKED_ON_CPU, _UNPACKED = 2**17, 2**27  # factors at a time, for exchange


class Pairs(eqx.Module):
    """Pairs μ ≥ ν of basis functions. The weight is 2 off the diagonal, and 0 for padding."""

    rows: Int[Array, " pairs"]
    columns: Int[Array, " pairs"]
    weights: Float[Array, " pairs"]

    def densities(self, c: Coefficients) -> Float[Array, "spin pairs"]:
        return self.weights * take(c @ c.mT, (slice(None), self.rows, self.columns))


class FittedCoulomb(eqx.Module):
    """(μν|λσ) = Σ_P B_P,μν B_P,λσ, for functionals with no exact exchange."""

    pairs: Pairs
    factors: Float[Array, "fit pairs"]

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, None]:
        return _fitted_hartree(self, c, occupation), None


class FittedCoulombExchange(eqx.Module):
    """The same factors, which for exchange are unpacked a few fitting functions at a time."""

    pairs: Pairs
    factors: Float[Array, "fit pairs"]
    places: Int[Array, "functions functions"]  # of each pair, counted from 1; 0 if it was dropped

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar]:
        fit = len(self.factors)
        blocks = -(-fit // exchange_block(len(self.places)))
        size = min(round_up(-(-fit // blocks), 8), fit)
        inputs = (self.factors, self.places, c, size)
        squares = sum_over_blocks(_block_exchange, inputs, -(-fit // size))
        return _fitted_hartree(self, c, occupation), -occupation / 2 * squares


def exchange_block(functions: int) -> int:
    """The most fitting functions to unpack at a time."""
    return max((_UNPACKED_ON_CPU if blocks_fit_cache() else _UNPACKED) // functions**2, 8)


def _fitted_hartree(
    repulsion: FittedCoulomb | FittedCoulombExchange, c: Coefficients, occupation: Scalar
) -> Scalar:
    fitted = repulsion.factors @ (occupation * jnp.sum(repulsion.pairs.densities(c), axis=0))
    return fitted @ fitted / 2


def _block_exchange(inputs: tuple[Array, Array, Coefficients, int], block: Index) -> Scalar:
    """Σ (P|ij)² over the spins and a block of fitting functions P."""
    factors, places, c, size = inputs
    start = jnp.minimum(block * size, len(factors) - size)  # the last overlaps the one before
    is_new = start + jnp.arange(size, dtype=jnp.int32) >= block * size
    packed = unfused(jnp.pad(jax.lax.dynamic_slice_in_dim(factors, start, size), ((0, 0), (1, 0))))
    unpacked = take(packed, (slice(None), places))
    return sum((is_new @ _squares(spin, unpacked) for spin in c), jnp.zeros((), c.dtype))


@eqx.filter_custom_jvp
def _squares(c: Orbitals, b: Unpacked) -> Float[Array, " fit"]:
    """‖Cᵀ B C‖² for each of the symmetric matrices B."""
    return jnp.sum(_transformed(c, b)[1] ** 2, axis=(1, 2))


@_squares.def_jvp
def _squares_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (c, b), (dc, db) = primals, tangents
    half, both = _transformed(c, b)
    # By symmetry the two C change the norm alike, so B itself is multiplied only once.
    change = jnp.zeros_like(both) if db is None else _transformed(c, db)[1]
    if dc is not None:
        change += 2 * (half @ dc).reshape(both.shape)
    return jnp.sum(both**2, axis=(1, 2)), 2 * jnp.sum(both * change, axis=(1, 2))


def _transformed(c: Orbitals, b: Unpacked) -> tuple[Array, Float[Array, "fit orbitals orbitals"]]:
    """Cᵀ B as a matrix with a column for each function, and Cᵀ B C."""
    functions, orbitals = c.shape
    half = (b.reshape(-1, functions) @ c).reshape(len(b), functions, orbitals)
    half = half.mT.reshape(-1, functions)
    return half, (half @ c).reshape(len(b), orbitals, orbitals)


class ExactRepulsion(eqx.Module):
    """(μν|λσ) and, for exchange, [(μλ|νσ) + (μσ|νλ)]/2, each as a matrix over pairs."""

    pairs: Pairs
    coulomb: Float[Array, "rows pairs"]
    exchange: Float[Array, "rows pairs"] | None

    def __call__(self, c: Coefficients, occupation: Scalar) -> tuple[Scalar, Scalar | None]:
        densities = self.pairs.densities(c)
        total = occupation * jnp.sum(densities, axis=0)
        hartree = _quadratic_form(self.coulomb, total) / 2
        if self.exchange is None:
            return hartree, None
        return hartree, -occupation / 2 * sum(_quadratic_form(self.exchange, d) for d in densities)


def _quadratic_form(matrix: Float[Array, "rows pairs"], x: Float[Array, " pairs"]) -> Scalar:
    return x @ (matrix @ x)[: len(x)]  # rows of zeros follow, so that devices can share them


Repulsion = FittedCoulomb | FittedCoulombExchange | ExactRepulsion


def take(array: Array, index: Any) -> Array:
    """array[index], with no code for indices out of range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
