"""The exchange-correlation energy, summed over the grid and the atoms' patches."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax.dft.kohn_sham import spin_densities
from gfjax.dft.pseudo.problem import Positions
from gfjax.dft.realspace.grid import Columns, Grid
from gfjax.dft.realspace.ions import Ions
from gfjax.dft.realspace.patches import Patches
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

Fields = Float[Array, "fields points"]  # ρ, and then ∇ρ and τ if the functional reads them


def xc_energy(
    functional: Functional,
    grid: Grid,
    ions: Ions,
    positions: Positions,
    blocks: Float[Array, "spin points orbitals"],
    occupation: Scalar,
) -> Scalar:
    patches = None
    if len(ions.patched):
        patches = Patches.build(grid, positions[ions.patched - 1], ions.patched > 0)
    per_block = jnp.stack([_valence_fields(functional, grid, patches, u) for u in blocks])
    fields = spin_densities(per_block, occupation) / grid.volume_element
    if len(ions.cores.atom):
        core = _core_fields(functional, grid, patches, ions.core_density(grid, positions))
        fields = fields.at[:, : len(core)].add(core / len(blocks))
    per_volume = functional.energy_density(
        fields[:, 0],
        fields[:, 1:4] if functional.needs_gradient else None,
        fields[:, 4] if functional.needs_tau else None,
    )
    weights = grid.mask if patches is None else patches.weights
    return grid.volume_element * jnp.sum(weights * per_volume)


def _valence_fields(
    functional: Functional, grid: Grid, patches: Patches | None, u: Columns
) -> Fields:
    """Of one spin block with one electron in each orbital, times h³."""
    if functional.needs_tau:  # with ∇ρ from the same slopes, τ is never below |∇ρ|² / 8ρ
        slopes = [grid.each_column(functools.partial(Grid.slope, axis=k), u) for k in range(3)]
        fields = _products(functional, [u, *slopes])
    else:
        fields = _with_gradient(functional, grid, jnp.sum(u * u, axis=1))
    if patches is None:
        return fields
    samples = patches.sample(grid, u, functional.needs_gradient)
    return jnp.hstack([fields, _products(functional, samples)])


def _core_fields(
    functional: Functional, grid: Grid, patches: Patches | None, core: Float[Array, " points"]
) -> Fields:
    fields = _with_gradient(functional, grid, core)
    if patches is None:
        return fields
    samples = patches.sample(grid, core[:, None], functional.needs_gradient)
    return jnp.hstack([fields, jnp.hstack(samples).T])


def _with_gradient(functional: Functional, grid: Grid, density: Float[Array, " points"]) -> Fields:
    axes = range(3) if functional.needs_gradient else ()
    return jnp.stack([density, *(grid.slope(density, axis) for axis in axes)])


def _products(functional: Functional, orbitals: list[Columns]) -> Fields:
    """From the orbitals' values and slopes."""
    values, *slopes = orbitals
    products = [values * values, *(2 * values * slope for slope in slopes)]
    if functional.needs_tau:
        products.append((slopes[0] ** 2 + slopes[1] ** 2 + slopes[2] ** 2) / 2)
    return jnp.stack([jnp.sum(product, axis=1) for product in products])
