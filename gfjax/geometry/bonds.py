"""What bond lengths give away: hydrogens left out, and molecules cut by the cell's edge."""

from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from jaxtyping import Bool, Float, Int

from gfjax.geometry.molecule import ATOMIC_NUMBERS, BOHR, Molecule, with_images

_STRETCH = 1.2  # a bond is at most this times the sum of the covalent radii
_NEIGHBOURS = 8  # the nearest few are enough to tell
_PAULING = 0.3  # Å by which a bond shortens as its order grows by a factor of e (JACS 69, 542)
_ORGANIC = [ATOMIC_NUMBERS[s] for s in ("H", "C", "N", "O", "F", "P", "S", "Cl", "Br", "I")]


class _Neighbours(NamedTuple):
    numbers: Int[np.ndarray, "atoms near"]  # atomic numbers
    lengths: Float[np.ndarray, "atoms near"]  # Å
    single: Float[np.ndarray, "atoms near"]  # the length of a single bond
    across: Bool[np.ndarray, "atoms near"]  # whether the neighbour is a periodic image

    @property
    def bonded(self) -> Bool[np.ndarray, "atoms near"]:
        return self.lengths < _STRETCH * self.single


def _neighbours(molecule: Molecule) -> _Neighbours:
    from scipy.spatial import KDTree

    numbers = np.array([ATOMIC_NUMBERS[symbol] for symbol in molecule.symbols])
    radii = np.where(molecule.ghosts, -np.inf, covalent_radii[numbers])
    points, owners = with_images(
        molecule.positions, molecule.cell, 2 * _STRETCH * radii.max() / BOHR
    )
    home = points[: len(numbers)]
    lengths, found = (x[:, 1:] for x in KDTree(points).query(home, _NEIGHBOURS + 1))
    others = owners[found % len(points)]  # a missing neighbour is infinitely far
    direct = np.linalg.norm(molecule.positions[others] - molecule.positions[:, None], axis=-1)
    single = radii[:, None] + radii[others]
    return _Neighbours(numbers[others], lengths * BOHR, single, direct > lengths + 1e-6)


def hydrogen_doubt(molecule: Molecule) -> str | None:
    """A warning if some carbon's bond orders, judged by length, fall well short of four."""
    symbols = np.array(molecule.symbols)
    if len(symbols) < 2 or not {"C", "O"} & set(molecule.symbols):
        return None
    near = _neighbours(molecule)
    count = near.bonded.sum(axis=1)
    valence = np.exp((near.single - near.lengths) / _PAULING).sum(axis=1, where=near.bonded)
    short = (symbols == "C") & (count > 0) & (count < 4) & (valence < 3.4)
    short &= np.isin(near.numbers, _ORGANIC).all(axis=1, where=near.bonded)
    short &= (count > 1) | (near.lengths[:, 0] > 1.19) | (near.numbers[:, 0] < 7)  # CO, cyanide
    # Crystal water. An oxide ion has metal atoms near it.
    is_alone = (count == 0) & np.isin(near.numbers[:, 0], _ORGANIC)
    short |= (symbols == "O") & is_alone & ~np.array(molecule.ghosts)
    if not short.any():
        return None
    return (
        f"Hydrogens seem to be missing: {short.sum()} atoms have too few bonds, the first being "
        f"atom {short.argmax() + 1}; add them (obabel -h), or use XYZ if this is meant."
    )


def cell_doubt(molecule: Molecule) -> str | None:
    """A warning for a method that ignores the cell, if bonds cross from one image to the next."""
    if molecule.cell is None:
        return None
    near = _neighbours(molecule)
    cut = (near.bonded & near.across).any(axis=1)
    if not cut.any():
        return None
    return (
        f"The cell's edge cuts the bonds of {cut.sum()} atoms, the first being atom "
        f"{cut.argmax() + 1}, so without the cell the structure is in pieces; make the molecule "
        "whole, or use plane waves."
    )
