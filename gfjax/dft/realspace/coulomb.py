"""Electrostatics in free space, from 1/r = erfc(ar)/r + erf(ar)/r.

The first part is short, so a periodic cell a little larger than the box keeps its images away. The
second needs a cell twice as long (Hockney's method), but is smooth, and so needs few waves.
"""

import math
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.special import erf, erfc

from gfjax.dft import waves
from gfjax.dft.pseudo.potential import Radial, smeared_coulomb
from gfjax.dft.realspace.grid import Grid

_SPLITTING = 0.5  # a, in 1/bohr
GAP = 6.0  # bohr between the box and its images. Only the densities at two edges are so near.
_FAR_CUTOFF = 8.6 * _SPLITTING  # where exp(-G²/4a²) is 1e-8

Modes = Float[Array, "a b c"]


def far_transform(g: Radial) -> Radial:
    return smeared_coulomb(g, _SPLITTING**2)


class Cell(eqx.Module):
    """A periodic cell that starts at the corner of the box, with one part of 1/r in its waves."""

    lengths: Float[Array, "3"]
    matrices: tuple[Float[Array, "_points _modes"], ...]
    kernel: Modes

    @classmethod
    def near(cls, grid: Grid) -> Self:
        spacing = float(grid.spacing)
        modes = [(n + math.ceil(GAP / spacing)) | 1 for n in grid.rows.shape]
        lengths = spacing * np.array(modes)

        def kernel(g: Radial) -> Radial:
            return 4 * np.pi / np.where(g > 0, g**2, np.inf) - far_transform(g)

        return cls._build(grid, lengths, waves.radial_form(kernel, modes, lengths))

    @classmethod
    def far(cls, grid: Grid) -> Self:
        """The kernel is faded out beyond the longest distance in the box, as smoothly as it is."""
        lengths = 2 * float(grid.spacing) * np.array(grid.rows.shape) + 2 * GAP
        step = np.pi / _FAR_CUTOFF / 1.2
        places, transforms = [], []
        for length in lengths:
            x = np.arange(0, length / 2 + 2 * GAP, step)
            modes = 2 * math.ceil(_FAR_CUTOFF * length / (2 * np.pi)) + 1
            weights = step * np.where(x > 0, 2, 1) * erfc(_SPLITTING * (x - length / 2)) / 2
            places.append(x**2)
            transforms.append(
                weights[:, None] * np.cos(np.outer(x, waves.wavenumbers(modes, length)))
            )
        r = np.sqrt(places[0][:, None, None] + places[1][:, None] + places[2] + 1e-30)
        return cls._build(grid, lengths, waves.transform(erf(_SPLITTING * r) / r, transforms))

    @classmethod
    def _build(cls, grid: Grid, lengths: np.ndarray, kernel: np.ndarray) -> Self:
        matrices = tuple(
            waves.mode_values(modes, length, float(grid.spacing) * np.arange(points))
            for modes, length, points in zip(kernel.shape, lengths, grid.rows.shape, strict=True)
        )
        leaves: list = [lengths, matrices, kernel]
        return cls(*leaves)

    def coefficients(self, charges: Float[Array, "x y z"]) -> Modes:
        """Of the charges at the points of the box."""
        return waves.transform(charges, self.matrices)

    def values(self, coefficients: Modes) -> Float[Array, "x y z"]:
        return waves.transform(coefficients, [matrix.T for matrix in self.matrices])
