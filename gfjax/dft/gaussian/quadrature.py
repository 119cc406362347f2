"""The exchange-correlation energy on a grid, block by block.

No basis values are stored: a block evaluates those of the functions that reach it, and uses them
while they are in cache. docs/gaussian-kernels.md gives the reasons for this form.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gfjax._support.blocks import Index, blocks_fit_cache, sum_over_blocks, unfused
from gfjax._support.buffers import round_up
from gfjax._support.products import expand, project
from gfjax.dft.gaussian.repulsion import Coefficients, take
from gfjax.dft.kohn_sham import spin_densities
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

Values = Float[Array, "width points"]
Sizes = tuple[int, int, int]  # functions, shells and primitives

# From each width on, the fractions of it for which a loop is compiled. A block takes the narrowest
# loop that holds it.
_FRACTIONS = {0: (1.0,), 160: (1.0, 0.68), 240: (1.0, 0.72, 0.52)}


class ProductBasis(eqx.Module):
    """Functions R(|r - A|) Πⱼ fⱼ(r) with linear fⱼ, and PySCF's basis as combinations of them."""

    origin: Float[Array, "3"]  # of all positions here, so that float32 resolves the cores
    centres: Float[Array, "functions 3"]
    forms: Float[Array, "functions degree 4"]  # f = 1 + forms · (x, y, z, 1)
    to_basis: Float[Array, "functions functions"]


class _Block(NamedTuple):
    """The factors of a block's functions."""

    points: Float[Array, "3 points"]
    centres: Float[Array, "3 width"]
    normals: Float[Array, "degree 3 width"]  # ∇fⱼ
    forms: list[Values]
    radial: Values
    slope: Values  # ∇R = slope (r - A)

    def values(self) -> Values:
        return _product([*self.forms, self.radial])

    def parts(self) -> tuple[Values, list[Values]]:
        """T and the Qⱼ of ∇φ = T (r - A) + Σⱼ Qⱼ ∇fⱼ."""
        others = [self.forms[:j] + self.forms[j + 1 :] for j in range(len(self.forms))]
        return _product([*self.forms, self.slope]), [_product([*f, self.radial]) for f in others]

    def derivatives(self) -> list[Values]:
        t, qs = self.parts()
        return [
            t * (self.points[k] - self.centres[k, :, None])
            + _sum(q * normal[k, :, None] for q, normal in zip(qs, self.normals, strict=True))
            for k in range(3)
        ]

    def weighted_gradient(self, weights: Values) -> Float[Array, "3 points"]:
        """Σ_μ w_μ ∇φ_μ, by matrix products, which XLA runs faster than sums."""
        t, qs = self.parts()
        moments = expand(jnp.vstack([self.centres, jnp.ones_like(self.centres[0])]), weights * t)
        angular = _sum(expand(n, weights * q) for q, n in zip(qs, self.normals, strict=True))
        return self.points * moments[3] - moments[:3] + angular


class Quadrature(eqx.Module):
    """Blocks of points, widest first, each with lists of what reaches it.

    A block's first shell is empty, so that a function which is padding has the value zero.
    """

    weights: Float[Array, "blocks points"]
    points: Float[Array, "blocks 3 points"]
    anchors: Float[Array, "blocks 3"]  # the nucleus nearest to each block
    sizes: Int[Array, "blocks 3"]  # the lengths of its three lists; zero for a block of padding
    primitives: Float[Array, "blocks 4 primitives"]  # centre and exponent
    sources: Int[Array, "blocks shells depth"]  # each shell's places in the list of primitives
    contractions: Float[Array, "blocks shells 2 depth"]  # for R and for its slope
    functions: Int[Array, "blocks width"]
    shells: Int[Array, "blocks width"]  # each function's place in the list of shells
    basis: ProductBasis
    # In a stack of restricted and unrestricted members, each kind gets a loop of its own.
    mixed_spins: bool = eqx.field(static=True, default=False)
    one_pass: bool = eqx.field(static=True, default=False)  # see `sum_over_blocks`

    def xc_energy(self, functional: Functional, c: Coefficients, occupation: Scalar) -> Scalar:
        c = self.basis.to_basis @ c
        if not blocks_fit_cache():
            inputs = (self, functional, c, occupation, self._widest, 0)
            return sum_over_blocks(_block_energy, inputs, len(self.weights), self.one_pass)
        loops = self._loop_sizes()
        # Each loop ends after the last block that is too wide for the next.
        too_wide = jnp.any(self.sizes > np.array([*loops[1:], (0, 0, 0)])[:, None], axis=2)
        ends = jnp.max(too_wide * np.arange(1, len(self.sizes) + 1, dtype=np.int32), axis=1)

        def total(c: Coefficients, ends: Int[Array, " loops"]) -> Scalar:
            shared = (self, functional, c, occupation)
            return _sum(
                sum_over_blocks(_block_energy, (*shared, sizes, start), end - start, self.one_pass)
                for sizes, start, end in zip(loops, [0, *ends[:-1]], ends, strict=True)
            )

        if not (self.mixed_spins and len(c) == 2):
            return total(c, ends)
        is_restricted = (occupation == 2) & jnp.all(c[1] == 0)
        return total(c[:1], ends * is_restricted) + total(c, ends * ~is_restricted)

    def flat_grid(self) -> tuple[Float[Array, "3 all"], Float[Array, " all"]]:
        """Every point and its weight, in the order of `densities`. Padding has zero weight."""
        points = jnp.moveaxis(self.points, 1, 0).reshape(3, -1)
        return points + self.basis.origin[:, None], self.weights.ravel()

    def densities(
        self, c: Coefficients, occupation: Scalar
    ) -> tuple[Float[Array, "spin all"], Float[Array, "spin 3 all"]]:
        """ρ and ∇ρ at every point, for a nonlocal functional."""
        c = self.basis.to_basis @ c

        @functools.partial(jax.checkpoint, prevent_cse=False)  # or basis values would be stored
        def of_block(index: Index) -> Float[Array, "spin 4 points"]:
            return self._density(c, occupation, index, self._widest, gradient=True, tau=False)

        blocks = jax.lax.map(of_block, jnp.arange(len(self.weights), dtype=jnp.int32))
        density = jnp.moveaxis(blocks, 0, 2).reshape(len(c), 4, -1)
        return density[:, 0], density[:, 1:]

    @property
    def _widest(self) -> Sizes:
        return self.functions.shape[1], self.sources.shape[1], self.primitives.shape[2]

    def _loop_sizes(self) -> list[Sizes]:
        width, shells, primitives = self._widest
        fractions = _FRACTIONS[max(least for least in _FRACTIONS if least <= width)]
        return [
            (
                min(round_up(int(f * width), 4), width),
                round(f**0.5 * shells),
                round(f**0.5 * primitives),
            )
            for f in fractions
        ]

    def _block(self, index: Index, sizes: Sizes) -> _Block:
        width, shells, primitives = sizes
        lists = (self.points, self.anchors, self.primitives, self.sources, self.contractions)
        points, anchor, table, sources, contractions = unfused([take(x, index) for x in lists])
        gaussians = unfused(jnp.exp(_exponents(table[:, :primitives], points, anchor)))
        terms = [take(gaussians, column) for column in sources[:shells].T]
        by_shell = [
            _sum(c[:, None] * term for c, term in zip(columns, terms, strict=True))
            for columns in contractions[:shells].transpose(1, 2, 0)
        ]
        functions, shell_of = unfused(
            [take(x, index)[:width] for x in (self.functions, self.shells)]
        )
        radial, slope = (take(x, shell_of) for x in unfused(by_shell))

        planes = unfused(
            take(self.basis.forms, functions).swapaxes(0, 1) + np.eye(4, dtype=points.dtype)[3]
        )
        homogeneous = unfused(jnp.vstack([points, jnp.ones_like(points[0])]))
        forms = [_linear(plane, homogeneous) for plane in planes]
        centres = unfused(take(self.basis.centres, functions).T)
        return _Block(points, centres, planes[:, :, :3].mT, forms, radial, slope)

    def _density(
        self,
        c: Coefficients,
        occupation: Scalar,
        index: Index,
        sizes: Sizes,
        gradient: bool,
        tau: bool,
    ) -> Float[Array, "spin components points"]:
        """ρ = Σᵢ ψᵢ², then if wanted ∇ρ = 2 Σᵢ ψᵢ ∇ψᵢ and τ = ½ Σᵢ |∇ψᵢ|²."""
        block, functions = self._block(index, sizes), take(self.functions, index)[: sizes[0]]
        values, derivatives = block.values(), block.derivatives() if tau else []

        def of_spin(rows: Float[Array, "width orbitals"]) -> Float[Array, "components points"]:
            psi = project(rows, values)
            components = [jnp.sum(psi * psi, axis=0)]
            if tau:
                slopes = [project(rows, derivative) for derivative in derivatives]
                components += [2 * jnp.sum(psi * slope, axis=0) for slope in slopes]
                components.append(jnp.sum(_sum(slope * slope for slope in slopes), axis=0) / 2)
            elif gradient:  # 2 Σ_μ (C ψ)_μ ∇φ_μ takes one large product, where ∇ψ takes three
                components.append(2 * block.weighted_gradient(expand(rows, psi)))
            return jnp.vstack(components)

        return spin_densities(jnp.stack([of_spin(take(spin, functions)) for spin in c]), occupation)


def _block_energy(
    inputs: tuple[Quadrature, Functional, Coefficients, Scalar, Sizes, Index | int], turn: Index
) -> Scalar:
    grid, functional, c, occupation, sizes, start = inputs
    gradient, tau = functional.needs_gradient, functional.needs_tau
    density = grid._density(c, occupation, start + turn, sizes, gradient, tau)
    density = unfused(density)
    per_volume = functional.energy_density(
        density[:, 0], density[:, 1:4] if gradient else None, density[:, 4] if tau else None
    )
    return jnp.sum(take(grid.weights, start + turn) * per_volume)


def _exponents(
    primitives: Float[Array, "4 primitives"], points: Float[Array, "3 points"], anchor: Array
) -> Float[Array, "primitives points"]:
    """-α |r - A|². As a product it cancels digits, but none for the nucleus at the anchor."""
    centres, alpha = primitives[:3], primitives[3]
    if not blocks_fit_cache():  # a block is too large to have one nearest nucleus
        return -alpha[:, None] * _sum((points[k] - centres[k, :, None]) ** 2 for k in range(3))
    r, a = points - anchor[:, None], centres - anchor[:, None]
    table = alpha * jnp.vstack([2 * a, -_sum(a * a), -jnp.ones_like(alpha)])
    return unfused(table.T) @ unfused(jnp.vstack([r, jnp.ones_like(r[0]), _sum(r * r)]))


def _linear(table: Float[Array, "width 4"], rows: Float[Array, "4 points"]) -> Values:
    """Their product, which an accelerator does best to fuse with what reads it."""
    return table @ rows if blocks_fit_cache() else _sum(map(jnp.outer, table.T, rows))


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(jax.lax.add, terms)


def _product(factors: Iterable[Array]) -> Array:
    return functools.reduce(jax.lax.mul, factors)
