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

from gfjax.blocks import sum_over_blocks
from gfjax.gaussian.repulsion import Coefficients
from gfjax.manifold import Scalar
from gfjax.problem import spin_densities
from gfjax.xc import Functional

Index = Int[Array, ""]


class StoredStream(eqx.Module):
    """Basis values, and for a GGA their three derivatives, held in memory."""

    functions: Int[Array, "blocks width"]
    values: Float[Array, "blocks width components points"]

    def orbitals(
        self, c: Float[Array, "functions k"], block: Index
    ) -> Float[Array, "k components points"]:
        return _contract(_row(c, _row(self.functions, block)), _row(self.values, block))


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
    ) -> list[Float[Array, "width points"]]:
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

    def _power(
        self, x: Float[Array, "width points"], power: Int[Array, "width 1"]
    ) -> Float[Array, "width points"]:
        factors = (jnp.where(power > k, x, 1) for k in range(self.max_power))
        return functools.reduce(jnp.multiply, factors, jnp.ones_like(x))


class RecomputedStream(eqx.Module):
    """Basis values that would not fit in memory, evaluated afresh for each block."""

    cartesians: Int[Array, "blocks width"]
    is_real: Float[Array, "blocks width"]  # 0 for padding
    points: Float[Array, "blocks 3 points"]

    def orbitals(
        self, c: Float[Array, "cartesians k"], block: Index, basis: CartesianBasis, gradient: bool
    ) -> Float[Array, "k components points"]:
        chosen = _row(self.cartesians, block)
        components = basis.values(chosen, _row(self.points, block), gradient)
        rows = _row(c, chosen) * _row(self.is_real, block)[:, None]
        return jnp.stack([rows.T @ values for values in components], axis=1)


class Quadrature(eqx.Module):
    weights: Float[Array, "blocks streams points"]  # stored streams first
    stored: tuple[StoredStream, ...]
    recomputed: tuple[RecomputedStream, ...]
    basis: CartesianBasis | None
    used: Index | None = None  # if given, later blocks are padding and are skipped

    def xc_energy(self, functional: Functional, c: Coefficients, occupation: Scalar) -> Scalar:
        columns = jnp.concatenate(list(c), axis=1)
        cartesian = None if self.basis is None else self.basis.to_basis @ columns
        inputs = (self, functional, columns, cartesian, occupation)
        term = functools.partial(_block_energy, spins=len(c))
        return sum_over_blocks(term, inputs, len(self.weights) if self.used is None else self.used)


def _block_energy(
    inputs: tuple[Quadrature, Functional, Array, Array | None, Scalar], block: Index, spins: int
) -> Scalar:
    grid, functional, c, cartesian, occupation = inputs
    gradient = functional.needs_gradient
    # Checkpoints keep copies of the basis values out of what a linearisation stores.
    fresh = functools.partial(jax.checkpoint, prevent_cse=False)
    orbitals = [fresh(StoredStream.orbitals)(stream, c, block) for stream in grid.stored]
    recompute = fresh(functools.partial(RecomputedStream.orbitals, gradient=gradient))
    orbitals += [recompute(stream, cartesian, block, grid.basis) for stream in grid.recomputed]
    products = jnp.stack([_products(psi, spins) for psi in orbitals], axis=2)
    density = spin_densities(products, occupation)
    per_volume = functional.energy_density(density[:, 0], 2 * density[:, 1:] if gradient else None)
    return jnp.sum(_row(grid.weights, block) * per_volume)


def _products(
    psi: Float[Array, "k components points"], spins: int
) -> Float[Array, "spin components points"]:
    """Σᵢ ψᵢ ψᵢ and Σᵢ ψᵢ ∇ψᵢ for each spin block."""
    psi = psi.reshape(spins, -1, *psi.shape[1:])
    return jnp.sum(psi[:, :, :1] * psi, axis=1)


def _contract(
    c: Float[Array, "width k"], values: Float[Array, "width components points"]
) -> Float[Array, "k components points"]:
    return (c.T @ values.reshape(len(values), -1)).reshape(c.shape[1], *values.shape[1:])


def _row(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
