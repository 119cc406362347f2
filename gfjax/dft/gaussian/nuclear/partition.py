"""The grid's points, which ride on their atoms, and its weights, which depend on all of them.

A weight is the atomic grid's times Becke's share of space, P_A / Σ P_B (J. Chem. Phys. 88, 2547).
P_A is the product over the other atoms of a smooth step in μ_AB = (|r - A| - |r - B|) / |A - B|.
"""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from pyscf import dft, lib

from gfjax.dft.gaussian.nuclear.forms import Form
from gfjax.dft.gaussian.nuclear.frame import Frame, Grid

T = TypeVar("T")

_PAIR_POINTS = 25_000  # handled at a time, so that they stay in cache
_STRATMANN = 0.64  # a of Chem. Phys. Lett. 257, 213, equation 14


@dataclasses.dataclass(frozen=True)
class OnGrid(Form):
    grids: str  # the attribute of the mean field that holds the grid's settings

    def sizes(self, frame: Frame) -> dict[str, int]:
        return super().sizes(frame) | {"p": len(frame.grid(self.grids).weights)}


class WeightsAndPoints(OnGrid):
    """The weight and the three coordinates of each point."""

    axes = (".p",)

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        grid = frame.grid(self.grids)
        operands[0][:] = np.vstack([grid.weights, grid.points])


class GridMotion(OnGrid):
    """The derivative of `WeightsAndPoints` along a move."""

    axes = ("a.", ".p")

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        (move, rows), grid = operands, frame.grid(self.grids)
        cells = _Cells(frame, grid)

        def gradient(owner: int, block: slice) -> np.ndarray:
            by_position, by_bond = cells.slopes(owner, block)
            result = by_position @ rows[0, block]
            result += cells.incidence.T @ (cells.bonds * (by_bond @ rows[0, block])[:, None])
            result[owner] += rows[1:, block].sum(axis=1) - result.sum(axis=0)
            return result

        def change(owner: int, block: slice) -> None:
            by_position, by_bond = cells.slopes(owner, block)
            stretch = np.vecdot(cells.bonds, cells.incidence @ move)
            rows[0, block] = np.tensordot(move - move[owner], by_position) + stretch @ by_bond
            rows[1:, block] = move[owner, :, None]

        size = max(_PAIR_POINTS // max(len(cells.bonds), 1), 64)
        if slot == 0:
            move += sum_over_grid(gradient, grid, size)
        else:
            sum_over_grid(change, grid, size)


def sum_over_grid(
    function: Callable[[int, slice], np.ndarray | None], grid: Grid, size: int
) -> np.ndarray | float:
    """Σ function(owner, block) over blocks of one atom's points. None counts as zero."""
    edges = np.searchsorted(grid.owners, np.arange(grid.owners[-1] + 2))
    blocks = [
        (owner, slice(start, min(start + size, edges[owner + 1])))
        for owner in range(len(edges) - 1)
        for start in range(edges[owner], edges[owner + 1], size)
    ]
    threads = lib.num_threads()

    def share(first: int) -> np.ndarray | float:
        with lib.with_omp_threads(1):
            parts = (function(*block) for block in blocks[first::threads])
            return sum((part for part in parts if part is not None), 0.0)

    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(share, range(threads)), 0.0)


class _Cells:
    def __init__(self, frame: Frame, grid: Grid) -> None:
        self.grid, self.atoms, settings = grid, frame.mol.atom_coords(), grid.settings
        self.first, self.second = np.tril_indices(len(self.atoms), -1)
        identity = np.eye(len(self.atoms))
        self.incidence = identity[self.first] - identity[self.second]
        bonds = self.incidence @ self.atoms
        self.inverse_length = 1 / np.linalg.norm(bonds, axis=1, keepdims=True)
        self.bonds = bonds * self.inverse_length
        self.step = _stratmann if settings.becke_scheme is dft.gen_grid.stratmann else _becke
        self.shift = np.zeros_like(self.inverse_length)  # a in μ + a (1 - μ²), for atomic sizes
        if callable(settings.radii_adjust) and settings.atomic_radii is not None:
            adjusted = settings.radii_adjust(frame.mol, settings.atomic_radii)
            self.shift[:, 0] = [
                adjusted(i, j, 0) for i, j in zip(self.first, self.second, strict=True)
            ]

    def slopes(self, owner: int, block: slice) -> tuple[np.ndarray, np.ndarray]:
        """Of the weights at fixed points: through |r - A| [atom, x], and in |A - B| [pair]."""
        offsets = self.atoms[:, :, None] - self.grid.points[:, block]
        distances = np.sqrt(np.einsum("axp,axp->ap", offsets, offsets))
        mu = (self.incidence * self.inverse_length) @ distances
        step, slope = self.step(mu + self.shift * (1 - mu * mu))
        slope *= self.inverse_length - (2 * self.shift * self.inverse_length) * mu
        of_first, of_second = np.maximum(0.5 - step, 1e-200), np.maximum(0.5 + step, 1e-200)
        shares = np.ones_like(distances)
        for atom in range(1, len(shares)):
            pairs = slice(atom * (atom - 1) // 2, atom * (atom + 1) // 2)
            shares[atom] *= of_first[pairs].prod(axis=0)
            shares[:atom] *= of_second[pairs]
        shares /= shares.sum(axis=0)
        # Not PySCF's weights: a step that rounds to zero must cancel exactly in the division below.
        weights = self.grid.volumes[block] * shares[owner]
        by_logarithm = -weights * shares
        by_logarithm[owner] += weights
        slope *= by_logarithm[self.second] / of_second - by_logarithm[self.first] / of_first
        by_distance = self.incidence.T @ slope / np.maximum(distances, 1e-200)
        return by_distance[:, None] * offsets, -slope * mu


def _becke(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A step from -1/2 to 1/2, and its slope."""
    slope = np.full_like(x, 1.5**3 / 2)
    for _ in range(3):
        rest = 1 - x * x
        slope *= rest
        rest *= 0.5
        rest += 1
        x *= rest
    return x / 2, slope


def _stratmann(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inside = np.maximum(1 - (x / _STRATMANN) ** 2, 0)
    return dft.gen_grid.stratmann(x) / 2, 35 / 32 / _STRATMANN * inside**3
