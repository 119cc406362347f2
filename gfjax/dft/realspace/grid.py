"""The lattice points near the atoms, and the operators on values at them.

A row of U is a point, and holds ψ h^(3/2). Operators act in the box that bounds the points.
"""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gfjax.dft.realspace import stencils
from gfjax.manifold import Scalar

Rows = Float[Array, "points *columns"]
Columns = Float[Array, "points orbitals"]

_SKIN = 0.8  # bohr; fitted to the preconditioned spectrum at a flat edge


class Grid(eqx.Module):
    """Zeros are padding throughout."""

    spacing: Scalar
    radius: Scalar
    centres: Float[Array, "atoms 3"]  # where the atoms were when the points were chosen
    origin: Float[Array, "3"]  # the first corner of the box
    points: Int[Array, "points 3"]
    mask: Bool[Array, " points"]
    fade: Float[Array, " points"]  # from 1 inside to near 0 at the edge; see the preconditioner
    rows: Int[Array, "x y z"]  # one more than each point's row, and 0 where there is none
    sines: tuple[Float[Array, "_points _waves"], ...]  # the standing waves along each axis
    sine_energies: tuple[Float[Array, " _waves"], ...]

    @classmethod
    def build(cls, positions: np.ndarray, spacing: float, radius: float) -> Self:
        """The multiples of `spacing` within `radius` of an atom, with NumPy leaves."""
        reach = radius * (1 + 1e-12)  # so that rounding breaks no symmetry
        low = np.ceil((positions - reach) / spacing).astype(int)
        high = np.floor((positions + reach) / spacing).astype(int) + 1
        corner = low.min(axis=0)
        nearest = np.full(high.max(axis=0) - corner, np.inf)
        for position, first, last in zip(positions, low, high, strict=True):
            x, y, z = (
                (spacing * np.arange(first[k], last[k]) - position[k]) ** 2 for k in range(3)
            )
            near = nearest[tuple(map(slice, first - corner, last - corner))]
            np.minimum(near, x[:, None, None] + y[:, None] + z, out=near)
        inside = nearest <= reach**2
        rows = np.zeros(inside.shape, np.int32)
        rows[inside] = np.arange(1, inside.sum() + 1)
        phases = [np.pi * np.arange(1, n + 1) / (n + 1) for n in inside.shape]
        leaves: list = [
            np.asarray(spacing),
            np.asarray(radius),
            positions,
            spacing * corner,
            np.argwhere(inside).astype(np.int32),
            np.ones(inside.sum(), bool),
            np.sqrt(-np.expm1((np.sqrt(nearest[inside]) - radius - spacing / 2) / _SKIN)),
            rows,
            tuple(
                math.sqrt(2 / (len(k) + 1)) * np.sin(np.outer(np.arange(1, len(k) + 1), k))
                for k in phases
            ),
            tuple(stencils.squared_wavenumber(k) / (2 * spacing**2) for k in phases),
        ]
        return cls(*leaves)

    @property
    def volume_element(self) -> Scalar:
        return self.spacing**3

    @property
    def offsets(self) -> Float[Array, "points 3"]:
        """Each point's place in bohr, from `origin`."""
        return self.spacing * self.points.astype(self.spacing.dtype)

    def take(self, values: Rows, rows: Int[Array, "*places"]) -> Float[Array, "..."]:
        """The values at entries of `self.rows`, with zeros where there is no point."""
        found = values.at[jnp.maximum(rows - 1, 0)].get(mode="promise_in_bounds")
        # The barriers stop XLA from repeating a gather for each term of a stencil.
        return jax.lax.optimization_barrier(_where(rows > 0, found))

    def to_box(self, values: Rows, frame: int = 0) -> stencils.Box:
        """Lay the rows out in space, with zeros at the other points and `frame` more all round."""
        return self.take(values, jnp.pad(self.rows, frame))

    def from_box(self, box: stencils.Box) -> Rows:
        _, ny, nz = self.rows.shape
        index = (self.points[:, 0] * ny + self.points[:, 1]) * nz + self.points[:, 2]
        flat = jax.lax.optimization_barrier(box).reshape(self.rows.size, *box.shape[3:])
        return _where(self.mask, flat.at[index].get(mode="promise_in_bounds"))

    def each_column(self, operator: Callable[["Grid", Array], Array], u: Array) -> Array:
        """Apply an operator that treats the columns apart. `shard` deals them out to devices."""
        return operator(self, u)

    def kinetic_energy(self, u: Columns) -> Scalar:
        """Σᵢ ⟨uᵢ|-∇²/2|uᵢ⟩."""
        return -_curvature(self, u) / (2 * self.spacing**2)

    def slope(self, values: Rows, axis: int) -> Rows:
        framed = self.to_box(values, stencils.WIDTH)
        return self.from_box(stencils.slope(framed, axis)) / self.spacing

    def second_differences(self, values: Rows) -> Rows:
        return self.from_box(stencils.laplacian(self.to_box(values, stencils.WIDTH)))


@jax.custom_jvp
def _curvature(grid: Grid, u: Columns) -> Scalar:
    return jnp.sum(u * grid.each_column(Grid.second_differences, u))


@_curvature.defjvp
def _curvature_jvp(
    primals: tuple[Grid, Columns], tangents: tuple[Grid, Columns]
) -> tuple[Scalar, Scalar]:
    """The operator is symmetric, so one application gives the value and the gradient.

    It reads only the grid's whole numbers, which have no tangents.
    """
    (grid, u), (_, du) = primals, tangents
    curved = grid.each_column(Grid.second_differences, u)
    return jnp.sum(u * curved), 2 * jnp.sum(du * curved)


def _where(keep: Bool[Array, "*rows"], values: Array) -> Array:
    """A product, since `linearize` would store a box of zeros for a selection."""
    return keep.reshape(keep.shape + (1,) * (values.ndim - keep.ndim)) * values
