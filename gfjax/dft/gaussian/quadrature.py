"""The exchange-correlation energy on a grid, block by block.

Each block of points keeps only the basis functions that reach it. Blocks of like width form a
stream, padded to one width. A turn of the loop takes one block from every stream: their products
are independent, so XLA runs them on different cores, and the functional is compiled only once.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gfjax._support.blocks import sum_over_blocks
from gfjax.dft.gaussian.repulsion import Coefficients
from gfjax.dft.kohn_sham import spin_densities
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

Index = Int[Array, ""]
Values = Float[Array, "width points"]
Products = Float[Array, "spin components points"]


class StoredStream(eqx.Module):
    """Basis values, and for a GGA their three derivatives, held in memory."""

    functions: Int[Array, "blocks width"]
    values: Float[Array, "blocks width points"]
    slopes: Float[Array, "blocks 3 width points"] | None

    def products(self, c: Coefficients, block: Index) -> Products:
        slopes = None if self.slopes is None else _row(self.slopes, block)
        rows = [_row(spin, _row(self.functions, block)) for spin in c]
        return _products(rows, _row(self.values, block), slopes)


class CartesianBasis(eqx.Module):
    """Functions xᵃ yᵇ zᶜ Σ cₖ exp(-αₖ r²), and the basis as combinations of them."""

    centres: Float[Array, "cartesians 3"]
    powers: Int[Array, "cartesians 3"]
    exponents: Float[Array, "cartesians primitives"]
    contractions: Float[Array, "cartesians primitives"]
    to_basis: Float[Array, "cartesians functions"]
    max_power: int = eqx.field(static=True)

    def values(
        self, chosen: Int[Array, " width"], points: Float[Array, "3 points"], gradient: bool
    ) -> list[Values]:
        """The values and any derivatives, kept apart because XLA does not vectorise their stack."""
        centres, powers = (_row(a, chosen).T[..., None] for a in (self.centres, self.powers))
        x = [points[k] - centres[k] for k in range(3)]
        square = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
        exponents = _row(self.exponents, chosen).T[..., None]
        contractions = _row(self.contractions, chosen).T[..., None]
        primitives = list(contractions * jnp.exp(-exponents * square))
        radial = functools.reduce(jnp.add, primitives)
        factors = [self._power(x[k], powers[k]) for k in range(3)]
        angular = factors[0] * factors[1] * factors[2]
        components = [angular * radial]
        if gradient:
            slope = sum(-2 * a * p for a, p in zip(exponents, primitives, strict=True))
            for k in range(3):
                lowered = powers[k] * self._power(x[k], powers[k] - 1)
                others = factors[k - 1] * factors[k - 2]
                components.append(lowered * others * radial + angular * slope * x[k])
        return components

    def _power(self, x: Values, power: Int[Array, "width 1"]) -> Values:
        factors = (jnp.where(power > k, x, 1) for k in range(self.max_power))
        return functools.reduce(jnp.multiply, factors, jnp.ones_like(x))


class RecomputedStream(eqx.Module):
    """Basis values that would not fit in memory, evaluated afresh for each block."""

    cartesians: Int[Array, "blocks width"]
    is_real: Float[Array, "blocks width"]  # 0 for padding
    points: Float[Array, "blocks 3 points"]

    def products(
        self, c: Coefficients, block: Index, basis: CartesianBasis, gradient: bool
    ) -> Products:
        chosen = _row(self.cartesians, block)
        values, *slopes = basis.values(chosen, _row(self.points, block), gradient)
        rows = [_row(spin, chosen) * _row(self.is_real, block)[:, None] for spin in c]
        return _products(rows, values, slopes or None)


class Quadrature(eqx.Module):
    weights: Float[Array, "blocks streams points"]  # stored streams first
    stored: tuple[StoredStream, ...]
    recomputed: tuple[RecomputedStream, ...]
    basis: CartesianBasis | None
    used: Index | None = None  # if given, later blocks are padding and are skipped

    def xc_energy(self, functional: Functional, c: Coefficients, occupation: Scalar) -> Scalar:
        cartesian = None if self.basis is None else self.basis.to_basis @ c
        inputs = (self, functional, c, cartesian, occupation)
        count = len(self.weights) if self.used is None else self.used
        return sum_over_blocks(_block_energy, inputs, count)


def _block_energy(
    inputs: tuple[Quadrature, Functional, Coefficients, Coefficients | None, Scalar], block: Index
) -> Scalar:
    grid, functional, c, cartesian, occupation = inputs
    gradient = functional.needs_gradient
    # Checkpoints keep copies of the basis values out of what a linearisation stores.
    fresh = functools.partial(jax.checkpoint, prevent_cse=False)
    products = [fresh(StoredStream.products)(stream, c, block) for stream in grid.stored]
    recompute = fresh(functools.partial(RecomputedStream.products, gradient=gradient))
    products += [recompute(stream, cartesian, block, grid.basis) for stream in grid.recomputed]
    density = spin_densities(jnp.stack(products, axis=2), occupation)
    per_volume = functional.energy_density(density[:, 0], 2 * density[:, 1:] if gradient else None)
    return jnp.sum(_row(grid.weights, block) * per_volume)


def _products(
    rows: list[Float[Array, "width orbitals"]],
    values: Values,
    slopes: Float[Array, "3 width points"] | list[Values] | None,
) -> Products:
    """Σᵢ ψᵢ ψᵢ and Σᵢ ψᵢ ∇ψᵢ for each spin block.

    The second is taken as Σ_μ (C ψ)_μ ∇φ_μ, in one matrix product where ∇ψ would need three.
    """

    def of_spin(c: Float[Array, "width orbitals"]) -> Float[Array, "components points"]:
        psi = c.T @ values
        square = jnp.sum(psi * psi, axis=0, keepdims=True)
        if slopes is None:
            return square
        weighted = c @ psi
        if isinstance(slopes, list):
            return jnp.vstack([square, *(jnp.sum(weighted * slope, axis=0) for slope in slopes)])
        return jnp.vstack([square, jnp.sum(weighted * slopes, axis=1)])

    return jnp.stack([of_spin(c) for c in rows])


def _row(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
