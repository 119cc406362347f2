"""Small grids that move with the atoms, on which the functional is summed near them.

A pseudo-density all but vanishes at a nucleus, so the functional has a sharp feature there that no
filter removes. Summed on the fixed grid, it would be most of the egg-box error. Lengths here are in
units of the spacing.
"""

import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import erfc
from jaxtyping import Array, Float, Int

from gfjax.dft import waves
from gfjax.dft.realspace.grid import Columns, Grid

_SOURCE = np.arange(-14, 15)  # the grid's points that are read, about the one nearest the atom
_STEP = 0.7
_PLACES = _STEP * np.arange(-10, 11)  # the patch's points, about the atom
_MIDDLE, _FADE = 3.64, 1.15  # where the patch hands over to the grid, and how slowly

# The interpolant is a sinc under a Gaussian, written as a sum of waves to be smooth at zero.
_PERIOD, _MODES, _GAUSSIAN_WIDTH = 40.0, 81, 2.25
_WAVENUMBERS = np.asarray(waves.wavenumbers(_MODES, np.asarray(_PERIOD)))
_RESPONSE = scipy.special.erfc((_WAVENUMBERS - np.pi) * _GAUSSIAN_WIDTH / 2**0.5) / 2
_TO_MODES = waves.mode_values(_MODES, np.asarray(_PERIOD), _SOURCE.astype(float)) * _RESPONSE

Matrices = Float[Array, "patches 3 source places"]


class Patches(eqx.Module):
    rows: Int[Array, "patches x y z"]  # as in `Grid.rows`
    interpolants: Matrices
    derivatives: Matrices  # per bohr
    weights: Float[Array, " all_points"]  # of the grid's points and then the patches', over h³

    @classmethod
    def build(
        cls, grid: Grid, centres: Float[Array, "patches 3"], is_used: Float[Array, " patches"]
    ) -> Self:
        """`centres` are in bohr, from the grid's origin."""
        real = functools.partial(jnp.asarray, dtype=centres.dtype)
        nearest = jnp.round(centres / grid.spacing)
        offsets = centres / grid.spacing - nearest
        x, y, z = (nearest[:, k, None].astype(jnp.int32) + _SOURCE for k in range(3))
        index = (x[:, :, None, None], y[:, None, :, None], z[:, None, None, :])
        rows = grid.rows.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)

        used = is_used[:, None, None, None]
        taken = used * jax.vmap(_share)(real(_SOURCE) - offsets[..., None])
        left = jnp.pad(real(grid.mask), (1, 0)).at[rows].add(-taken)[1:]
        own = used * _STEP**3 * _share(real([_PLACES] * 3))

        places = offsets[..., None] + real(_PLACES)
        values, slopes = (waves.mode_values(_MODES, real(_PERIOD), places, odd) for odd in (0, 1))
        return cls(
            rows,
            real(_TO_MODES) @ values.mT,
            real(_TO_MODES * _WAVENUMBERS) @ slopes.mT / grid.spacing,
            jnp.concatenate([left, own.ravel()]),
        )

    def sample(self, grid: Grid, columns: Columns, with_slopes: bool) -> list[Columns]:
        """The columns at the patches' points and then, if asked for, their three slopes."""

        def interpolated(grid: Grid, u: Columns, axis: int | None) -> Columns:
            matrices = [
                (self.derivatives if k == axis else self.interpolants)[:, k] for k in range(3)
            ]
            values = jax.vmap(waves.transform)(grid.take(u, self.rows), matrices)
            return jnp.moveaxis(values, 1, -1).reshape(-1, u.shape[1])

        axes = (None, 0, 1, 2) if with_slopes else (None,)
        return [grid.each_column(functools.partial(interpolated, axis=k), columns) for k in axes]


def _share(along: Float[Array, "3 points"]) -> Float[Array, "x y z"]:
    """How much of the integrand is the patch's, at each combination of these coordinates."""
    x, y, z = along**2
    return erfc((jnp.sqrt(x[:, None, None] + y[:, None] + z + 1) - _MIDDLE) / _FADE) / 2
