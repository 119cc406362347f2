"""Whether a geometry's bond lengths suit its unit."""

import numpy as np
from ase.data import covalent_radii

from gfjax.geometry.molecule import ATOMIC_NUMBERS, BOHR, Molecule, nearest_neighbours

_NOBLE_GASES = {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}  # their contacts are long in any unit
# A bond is 0.72 (triple) to 1.3 (H2, F2) times the sum of the covalent radii.
_BOHR_RANGE = (0.72 / BOHR, 1.3 / BOHR)
_TOO_SHORT = 0.6


def _tightest_bond(molecule: Molecule) -> tuple[float, str]:
    """The least ratio of a neighbour distance to its covalent length, and that bond in words."""
    atoms = [
        index
        for index, symbol in enumerate(molecule.symbols)
        if not molecule.ghosts[index] and symbol not in _NOBLE_GASES
    ]
    if len(atoms) < 2:
        return np.inf, ""
    distances, neighbours = nearest_neighbours(molecule.positions[atoms] * BOHR)
    radii = covalent_radii[[ATOMIC_NUMBERS[molecule.symbols[index]] for index in atoms]]
    ratios = distances / (radii + radii[neighbours])
    tightest = ratios.argmin()
    pair = sorted((atoms[tightest], atoms[neighbours[tightest]]))
    names = " and ".join(f"{index + 1} ({molecule.symbols[index]})" for index in pair)
    return ratios[tightest], f"atoms {names} are {distances[tightest]:.2f} Å apart"


def length_doubt(molecules: list[Molecule], unit_is_known: bool) -> str | None:
    """A warning if every frame looks wrong; a scan that passes normal lengths gets none."""
    bonds = [_tightest_bond(molecule) for molecule in molecules]
    ratio, bond = min(bonds)
    if not unit_is_known and _BOHR_RANGE[0] < ratio < _BOHR_RANGE[1]:
        return (
            f"The bond lengths look like bohr ({bond}) but are read as angstrom; "
            "pass --unit bohr (unit='bohr'), or --unit angstrom to confirm."
        )
    if max(bonds)[0] < _TOO_SHORT:
        return f"A bond is far too short ({bond}); check the unit and the elements."
    return None
