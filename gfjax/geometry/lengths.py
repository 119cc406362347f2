"""Whether a geometry's bond lengths suit its unit."""

import numpy as np
from ase.data import covalent_radii

from gfjax.geometry.molecule import ATOMIC_NUMBERS, BOHR, Molecule, nearest_neighbours

_NOBLE_GASES = {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}  # their contacts are long in any unit
# Bond lengths are in units of the sum of the covalent radii.
_LONGEST = 1.3  # H2 and F2
_TOO_SHORT = 0.6
_NO_MULTIPLE_BONDS = {"Cl", "Br", "I", "Li", "Na", "K", "Rb", "Cs", "Mg", "Ca", "Zn", "Cd", "Hg"}


def _shortest(first: str, second: str) -> float:
    """The shortest bond that two elements form."""
    if first == second and first in ("H", "F"):
        return 1.14  # 0.71 and 1.30 Å, just under the least that H2 and F2 have in a small basis
    if first == second and first in _NO_MULTIPLE_BONDS:
        return 0.88
    return 0.8 if "H" in (first, second) else 0.72  # a metal hydride; a triple bond


def _tightest_bond(molecule: Molecule) -> tuple[float, str, bool]:
    """The least ratio of a neighbour distance to its covalent length, and that bond in words.

    The flag tells whether every bond would still be long enough if the numbers were bohr.
    """
    atoms = [
        index
        for index, symbol in enumerate(molecule.symbols)
        if not molecule.ghosts[index] and symbol not in _NOBLE_GASES
    ]
    if len(atoms) < 2:
        return np.inf, "", True
    symbols = [molecule.symbols[index] for index in atoms]
    distances, neighbours = nearest_neighbours(molecule.positions[atoms] * BOHR)
    radii = covalent_radii[[ATOMIC_NUMBERS[symbol] for symbol in symbols]]
    ratios = distances / (radii + radii[neighbours])
    shortest = [_shortest(s, symbols[other]) for s, other in zip(symbols, neighbours, strict=True)]
    tightest = ratios.argmin()
    pair = sorted((atoms[tightest], atoms[neighbours[tightest]]))
    names = " and ".join(f"{index + 1} ({molecule.symbols[index]})" for index in pair)
    bond = f"atoms {names} are {distances[tightest]:.2f} Å apart"
    return ratios[tightest], bond, bool((ratios * BOHR > shortest).all())


def length_doubt(molecules: list[Molecule], unit_is_known: bool) -> str | None:
    """A warning if every frame looks wrong; a scan that passes normal lengths gets none."""
    bonds = [_tightest_bond(molecule) for molecule in molecules]
    ratio, bond, _ = min(bonds)
    if not unit_is_known and ratio * BOHR < _LONGEST and all(fits for *_, fits in bonds):
        return (
            f"The bond lengths look like bohr ({bond}) but are read as angstrom; "
            "pass --unit bohr (unit='bohr'), or --unit angstrom to confirm."
        )
    if max(bonds)[0] < _TOO_SHORT:
        return f"A bond is far too short ({bond}); check the unit and the elements."
    return None
