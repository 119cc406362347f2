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

    def products(self, c: Coefficients, block: Index, tau: bool) -> Products:
        slopes = None if self.slopes is None else _row(self.slopes, block)
        rows = [_row(spin, _row(self.functions, block)) for spin in c]
        return _products(rows, _row(self.values, block), slopes, tau)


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

    def products(
        self,
        c: Coefficients,
        block: Index,
        points: Float[Array, "3 points"],
        basis: CartesianBasis,
        gradient: bool,
        tau: bool,
    ) -> Products:
        chosen = _row(self.cartesians, block)
        values, *slopes = basis.values(chosen, points, gradient)
        rows = [_row(spin, chosen) * _row(self.is_real, block)[:, None] for spin in c]
        return _products(rows, values, slopes or None, tau)


class Quadrature(eqx.Module):
    weights: Float[Array, "blocks streams points"]  # stored streams first
    points: Float[Array, "blocks 3 streams points"]
    stored: tuple[StoredStream, ...]
    recomputed: tuple[RecomputedStream, ...]
    basis: CartesianBasis | None
    used: Index | None = None  # if given, later blocks are padding and are skipped

    def xc_energy(self, functional: Functional, c: Coefficients, occupation: Scalar) -> Scalar:
        inputs = (self, functional, c, self._cartesian(c), occupation)
        count = len(self.weights) if self.used is None else self.used
        return sum_over_blocks(_block_energy, inputs, count)

    def flat_grid(self) -> tuple[Float[Array, "3 all"], Float[Array, " all"]]:
        """Every point and its weight, in the order of `densities`. Padding has zero weight."""
        return jnp.moveaxis(self.points, 1, 0).reshape(3, -1), self.weights.ravel()

    def densities(
        self, c: Coefficients, occupation: Scalar
    ) -> tuple[Float[Array, "spin all"], Float[Array, "spin 3 all"]]:
        """ρ and ∇ρ at every point, for a nonlocal functional. The grid must hold derivatives."""
        cartesian = self._cartesian(c)

        def of_block(block: Index) -> Float[Array, "spin 4 streams points"]:
            return self._density(c, cartesian, occupation, block, gradient=True, tau=False)

        blocks = jax.lax.map(of_block, jnp.arange(len(self.weights), dtype=jnp.int32))
        density = jnp.moveaxis(blocks, 0, 2).reshape(len(c), 4, -1)
        return density[:, 0], density[:, 1:]

    def _cartesian(self, c: Coefficients) -> Coefficients | None:
        return None if self.basis is None else self.basis.to_basis @ c

    def _density(
        self,
        c: Coefficients,
        cartesian: Coefficients | None,
        occupation: Scalar,
        block: Index,
        gradient: bool,
        tau: bool,
    ) -> Float[Array, "spin components streams points"]:
        # Checkpoints keep copies of the basis values out of what a linearisation stores.
        fresh = functools.partial(jax.checkpoint, prevent_cse=False)
        read = fresh(functools.partial(StoredStream.products, tau=tau))
        recompute = fresh(functools.partial(RecomputedStream.products, gradient=gradient, tau=tau))
        products = [read(stream, c, block) for stream in self.stored]
        for index, stream in enumerate(self.recomputed, len(self.stored)):
            points = _row(self.points, block)[:, index]
            products.append(recompute(stream, cartesian, block, points, self.basis))
        return spin_densities(jnp.stack(products, axis=2), occupation)


def _block_energy(
    inputs: tuple[Quadrature, Functional, Coefficients, Coefficients | None, Scalar], block: Index
) -> Scalar:
    grid, functional, c, cartesian, occupation = inputs
    gradient, tau = functional.needs_gradient, functional.needs_tau
    density = grid._density(c, cartesian, occupation, block, gradient, tau)
    per_volume = functional.energy_density(
        density[:, 0], density[:, 1:4] if gradient else None, density[:, 4] if tau else None
    )
    return jnp.sum(_row(grid.weights, block) * per_volume)


def _products(
    rows: list[Float[Array, "width orbitals"]],
    values: Values,
    slopes: Float[Array, "3 width points"] | list[Values] | None,
    tau: bool,
) -> Products:
    """Σᵢ ψᵢ², 2 Σᵢ ψᵢ ∇ψᵢ and ½ Σᵢ |∇ψᵢ|² for each spin block.

    Without τ, the second is 2 Σ_μ (C ψ)_μ ∇φ_μ, in one matrix product where ∇ψ would need three.
    """

    def of_spin(c: Float[Array, "width orbitals"]) -> Float[Array, "components points"]:
        psi = c.T @ values
        square = jnp.sum(psi * psi, axis=0, keepdims=True)
        if slopes is None:
            return square
        if tau:
            x, y, z = (c.T @ slope for slope in slopes)
            gradient = (2 * jnp.sum(psi * slope, axis=0) for slope in (x, y, z))
            return jnp.vstack([square, *gradient, jnp.sum(x * x + y * y + z * z, axis=0) / 2])
        weighted = 2 * c @ psi
        if isinstance(slopes, list):
            return jnp.vstack([square, *(jnp.sum(weighted * slope, axis=0) for slope in slopes)])
        return jnp.vstack([square, jnp.sum(weighted * slopes, axis=1)])

    return jnp.stack([of_spin(c) for c in rows])


def _row(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
