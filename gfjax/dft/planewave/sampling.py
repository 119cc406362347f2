"""Whether the Γ point alone will do: it will unless the atoms run on through a short cell.

A crystal, slab or chain has a path of neighbours from an atom to one of its own images. A molecule
has none, wherever it lies in its box. The limits are where the errors of Si, diamond, MgO, Ar and
smeared Al, against a fine mesh of k-points in Quantum ESPRESSO, fall to about 1 mHa an atom.
"""

import math
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from ase.data.vdw_alvarez import vdw_radii
from jaxtyping import Float, Int

from gfjax.geometry.molecule import ATOMIC_NUMBERS, BOHR, Molecule, with_images

# Lengths here are in ångström.
_BOND = 1.3  # times the sum of the covalent radii; enough for every metal
_LEAST_RADIUS = 0.5  # so that a chain of hydrogen atoms counts as bonded
_CONTACT, _SQUEEZE = 1.1, 0.75  # times the sum of the van der Waals radii
_BONDED_PERIOD, _TOUCHING_PERIOD = 10.0, 7.0
_BONDS_IN_A_PERIOD = 5
_ANIONS = ("N", "O", "F", "Cl", "Br", "I")


class _Piece(NamedTuple):
    """Atoms that are joined to each other."""

    atoms: list[int]
    mean_distance: float  # between neighbours
    periods: Int[np.ndarray, "periods 3"]  # the shifts, in cells, that lead back to the piece


def gamma_point_doubt(molecule: Molecule) -> str | None:
    """A warning, if the atoms in their orthorhombic cell need more k-points than Γ."""
    lengths = BOHR * np.diag(np.asarray(molecule.cell))
    numbers = [ATOMIC_NUMBERS[symbol] for symbol in molecule.symbols]
    covalent = np.maximum(covalent_radii[numbers], _LEAST_RADIUS)
    bonded = _pieces(molecule, _BOND * covalent)
    # A molecule that is alone in its box may touch its images, and still be meant as a molecule.
    scale = _CONTACT if len(bonded) > 1 else _SQUEEZE
    touching = _pieces(molecule, scale * np.nan_to_num(vdw_radii[numbers], nan=2.5))
    needs = [(piece, _needed_period(molecule, piece)) for piece in bonded if len(piece.periods)]
    needs += [(piece, _TOUCHING_PERIOD) for piece in touching]
    repeats = np.ones(3, int)
    for piece, needed in needs:
        for period in piece.periods:
            times = math.ceil(needed / np.linalg.norm(period * lengths) - 1e-9)
            repeats = np.maximum(repeats, times * (period != 0))
    if (repeats == 1).all():
        return None
    short = np.flatnonzero(repeats > 1)
    return (
        "The atoms join their periodic images, and the cell is too small for the Γ point alone "
        f"({', '.join(f'{lengths[k]:.3g} Å along ' + 'xyz'[k] for k in short)}), so energies and "
        "forces are not those of the crystal. There are no k-points: use a supercell, such as "
        f"atoms.repeat({tuple(repeats.tolist())}), or for a molecule a larger cell."
    )


def _needed_period(molecule: Molecule, piece: _Piece) -> float:
    """Longer bonds mean a smaller gap and a longer reach, except in a salt."""
    is_salt = 3 * sum(molecule.symbols[atom] in _ANIONS for atom in piece.atoms) >= len(piece.atoms)
    return max(_BONDED_PERIOD, 0 if is_salt else _BONDS_IN_A_PERIOD * piece.mean_distance)


def _pieces(molecule: Molecule, radii: Float[np.ndarray, " atoms"]) -> list[_Piece]:
    """Atoms are neighbours if their spheres overlap."""
    from scipy.spatial import KDTree

    cell, reach = BOHR * np.asarray(molecule.cell), 2 * radii.max()
    points, owners = with_images(BOHR * molecule.positions, cell, reach)
    shifts = np.rint((points - points[owners]) / np.diag(cell)).astype(int)
    tree = KDTree(points)
    images = np.zeros((len(radii), 3), int)  # of each atom, the one that makes its piece whole
    is_seen = np.zeros(len(radii), bool)
    pieces = []
    for first in range(len(radii)):
        if is_seen[first]:
            continue
        is_seen[first] = True
        atoms, distances, loops = [first], [], []
        for atom in atoms:  # which grows
            near = np.array(tree.query_ball_point(points[atom], reach))
            apart = np.linalg.norm(points[near] - points[atom], axis=1)
            joined = (apart < radii[atom] + radii[owners[near]]) & (near != atom)
            others, reached = owners[near[joined]], images[atom] + shifts[near[joined]]
            for other, image in zip(others, reached, strict=True):
                if not is_seen[other]:
                    is_seen[other], images[other] = True, image
                    atoms.append(other)
            distances += apart[joined].tolist()
            loops.append(reached - images[others])
        mean = sum(distances) / max(len(distances), 1)
        pieces.append(_Piece(atoms, mean, _periods(np.concatenate(loops))))
    return pieces


def _periods(loops: Int[np.ndarray, "loops 3"]) -> Int[np.ndarray, "periods 3"]:
    """The axes along which the loops run, and any loops that run askew of those."""
    if not loops.any():
        return loops[:0]
    loops, axes = np.unique(loops, axis=0), np.eye(3, dtype=int)
    rank = np.linalg.matrix_rank
    is_spanned = np.array([rank(np.vstack([loops, axis])) == rank(loops) for axis in axes])
    askew = loops * ~is_spanned
    return np.vstack([axes[is_spanned], askew[askew.any(axis=1)]])
