"""Non-local correlation: Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103 (2010).

With q = weight x density at each point, g = omega r² + kappa at one end of a pair and h at the
other, the energy is  beta Σ q - 3/4 Σ q q' / (g h (g + h)).  The double sum runs over square tiles,
each pair of tiles once, and takes its gradient in the same pass. That pass is ordinary JAX, so
higher derivatives go through it, and no derivative ever holds more than a row of tiles.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gfjax._support.buffers import round_up
from gfjax.dft.gaussian.grid import build_quadrature
from gfjax.dft.gaussian.quadrature import Quadrature
from gfjax.dft.gaussian.repulsion import Coefficients
from gfjax.dft.gaussian.term import Term
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

_THRESHOLD = 1e-8  # of the density, as in PySCF
_NEGLIGIBLE = 1e-10  # electrons at a point; each adds less than a hundredth of that in hartree
_TILE = 256  # points a side
_STREAMS = 4  # independent strips of a tile: each stays in cache, and XLA spreads them over cores


class VV10(Term):
    name: ClassVar[str] = "vv10"
    quadrature: Quadrature

    def __call__(self, c: Coefficients, occupation: Scalar, functional: Functional) -> Scalar:
        rho, gradient = (x.sum(axis=0) for x in self.quadrature.densities(c, occupation))
        return nonlocal_energy(functional, *self.quadrature.flat_grid(), rho, gradient)


def nonlocal_grids(mf: Any) -> Any:
    """PySCF's `nlcgrids`, built. `mf` is left as it was."""
    grids = mf.nlcgrids
    return grids.copy().build(sort_grids=False) if grids.coords is None else grids


def build_vv10(mf: Any) -> VV10:
    grids = nonlocal_grids(mf)
    return VV10(build_quadrature(mf.mol, grids.coords, grids.weights))


class _Sites(NamedTuple):
    """Grid points, or the derivatives of a sum with respect to them."""

    position: Any  # (..., 3, points); None among derivatives if the points stay where they are
    omega: Any
    kappa: Any
    charge: Any


def nonlocal_energy(
    functional: Functional,
    points: Float[Array, "3 points"],
    weights: Float[Array, " points"],
    rho: Float[Array, " points"],
    gradient: Float[Array, "3 points"],
) -> Scalar:
    """VV10 of the total density, differentiable in all four arrays."""
    charge = weights * rho
    counts = ~((rho < _THRESHOLD) | (jnp.abs(charge) < _NEGLIGIBLE))  # a NaN counts
    n, charge = jnp.where(counts, rho, 1), jnp.where(counts, charge, 0)
    decay = jnp.sum((gradient / n) ** 2, axis=0)
    # The points that count come first, so that the tiles of the others can be skipped.
    order = jnp.argsort(~counts, stable=True)
    used = -(-jnp.sum(counts) // _TILE)

    def tiled(x: Array, filler: float) -> Array:
        padding = [(0, 0)] * (x.ndim - 1) + [(0, round_up(len(n), _TILE) - len(n))]
        x = jnp.pad(x[..., order], padding, constant_values=filler)
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, _TILE), -2, 0)

    energy = jnp.zeros((), rho.dtype)
    for weight, b, c in functional.vv10:
        omega = jnp.sqrt(c * decay**2 + 4 * math.pi / 3 * n)
        kappa = 1.5 * math.pi * b * (n / (9 * math.pi)) ** (1 / 6)
        sites = _Sites(tiled(points, 0), tiled(omega, 1), tiled(kappa, 1), tiled(charge, 0))
        beta = (3 / b**2) ** 0.75 / 32
        energy += weight * (beta * jnp.sum(charge) - 1.5 * _pair_sum(sites, used))
    return energy


@eqx.filter_custom_jvp
def _pair_sum(sites: _Sites, used: Int[Array, ""]) -> Scalar:
    """½ Σ q q' / (g h (g + h)) over the first `used` tiles."""
    return jnp.sum(sites.charge * _derivatives(sites, used, False).charge) / 2


@_pair_sum.def_jvp
def _pair_sum_jvp(primals: tuple[_Sites, Array], tangents: tuple[_Sites, None]) -> tuple[Any, Any]:
    (sites, used), (change, _) = primals, tangents
    slopes = _derivatives(sites, used, change.position is not None)
    value = jnp.sum(sites.charge * slopes.charge) / 2
    pairs = zip(slopes, change, strict=True)
    return value, sum((jnp.sum(s * t) for s, t in pairs if t is not None), jnp.zeros_like(value))


def _derivatives(sites: _Sites, used: Int[Array, ""], moving: bool) -> _Sites:
    """The gradient of `_pair_sum`."""
    zeros = jax.tree.map(jnp.zeros_like, sites if moving else sites._replace(position=None))
    tiles = jnp.arange(len(sites.charge))
    add = functools.partial(jax.tree.map, jnp.add)
    # Checkpoints, so that a reverse pass recomputes the tiles and does not store them all.
    fresh = functools.partial(jax.checkpoint, prevent_cse=False)

    def take(tree: _Sites, index: Any) -> _Sites:
        return jax.tree.map(lambda x: x[index], tree)

    nothing = take(zeros, 0)

    @fresh
    def tile(i: Array, j: Array) -> tuple[_Sites, _Sites]:
        def both_ends() -> tuple[_Sites, _Sites]:
            first, second = _tile(take(sites, i), take(sites, j), moving)
            return first, jax.tree.map(lambda x: jnp.where(i == j, 0, x), second)

        return jax.lax.cond((i <= j) & (j < used), both_ends, lambda: (nothing, nothing))

    @fresh
    def row(i: Array) -> _Sites:
        def add_tile(total: _Sites, j: Array) -> tuple[_Sites, _Sites]:
            first, second = tile(i, j)
            return add(total, first), second

        def every_tile() -> _Sites:
            own, others = jax.lax.scan(add_tile, nothing, tiles)
            return jax.tree.map(lambda x, y: x.at[i].add(y), others, own)

        return jax.lax.cond(i < used, every_tile, lambda: zeros)

    return jax.lax.scan(lambda total, i: (add(total, row(i)), None), zeros, tiles)[0]


def _tile(a: _Sites, b: _Sites, moving: bool) -> tuple[_Sites, _Sites]:
    pieces = (_Sites(*x) for x in zip(*(jnp.split(x, _STREAMS, -1) for x in a), strict=True))
    first, second = zip(*(_strip(piece, b, moving) for piece in pieces), strict=True)
    joined = jax.tree.map(lambda *x: jnp.concatenate(x, -1), *first)
    return joined, jax.tree.map(lambda *x: sum(x), *second)


@functools.partial(jax.jit, static_argnums=2)  # so that the strips share one trace
def _strip(a: _Sites, b: _Sites, moving: bool) -> tuple[_Sites, _Sites]:
    """The gradients of Σ q_a q_b T with respect to `a` (rows) and `b` (columns)."""
    apart = [a.position[k][:, None] - b.position[k] for k in range(3)]
    r2 = apart[0] ** 2 + apart[1] ** 2 + apart[2] ** 2
    g, h = a.omega[:, None] * r2 + a.kappa[:, None], b.omega * r2 + b.kappa
    t = 1 / (g * h * (g + h))
    by_g, by_h = -t * t * h * (2 * g + h), -t * t * g * (2 * h + g)
    # Products with a vector, because XLA does not vectorise a sum.
    p, q = a.charge, b.charge
    first = _Sites(None, p * ((by_g * r2) @ q), p * (by_g @ q), t @ q)
    second = _Sites(None, q * (p @ (by_h * r2)), q * (p @ by_h), p @ t)
    if moving:
        pulls = [2 * (a.omega[:, None] * by_g + b.omega * by_h) * x for x in apart]
        first = first._replace(position=jnp.stack([p * (pull @ q) for pull in pulls]))
        second = second._replace(position=jnp.stack([-q * (p @ pull) for pull in pulls]))
    return first, second
