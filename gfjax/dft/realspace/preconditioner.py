"""The plane waves' preconditioner, in the standing waves of the box that bounds the grid."""

import jax
from jaxtyping import Array, Float

from gfjax.dft import waves
from gfjax.dft.pseudo.preconditioner import kinetic_inverse
from gfjax.dft.realspace.grid import Columns, Grid
from gfjax.manifold import Square

_DIAGONAL = 0.16  # times h²; about one over the typical kinetic energy of a wave on the grid


def precondition(grid: Grid, depth: Square, x: Columns) -> Columns:
    """Near the edge of the grid, the box's inverse fades into a multiple of the identity.

    It does not vanish there by itself, and the energy of the jump would grow as 1 / h.
    """
    fade = grid.fade[:, None]
    a, b, c = grid.sine_energies
    energies = jax.lax.optimization_barrier(a[:, None, None] + b[:, None] + c).ravel()
    amplitudes = kinetic_inverse(energies, depth, grid.each_column(_to_waves, fade * x))
    local = _DIAGONAL * grid.spacing**2 * (1 - fade**2) * grid.mask[:, None]
    return fade * grid.each_column(_from_waves, amplitudes) + local * x


def _to_waves(grid: Grid, x: Columns) -> Float[Array, "waves orbitals"]:
    return waves.transform(grid.to_box(x), grid.sines).reshape(x.shape[1], -1).T


def _from_waves(grid: Grid, amplitudes: Float[Array, "waves orbitals"]) -> Columns:
    values = amplitudes.T
    for matrix in reversed(grid.sines):  # each takes the last axis, and puts the new one first
        values = matrix @ values.reshape(-1, matrix.shape[1]).T
    return grid.from_box(values.reshape(*grid.rows.shape, -1))
