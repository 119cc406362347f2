"""Molecules and atoms by name."""

from pathlib import Path
from typing import Any

from ase import Atoms
from ase.data import g2, ground_state_magnetic_moments

from gfjax._support.errors import InputError, suggestion
from gfjax._support.text import read_text
from gfjax.geometry.frame import Frame, Site
from gfjax.geometry.molecule import ATOMIC_NUMBERS
from gfjax.geometry.objects import frame_of_atoms
from gfjax.geometry.xyz import read_xyz

_ALIASES = {"water": "H2O", "benzene": "C6H6"}
_NOBELIUM = 102  # the last element whose spin ASE knows
_G2: dict[str, Any] = g2.data
_NAMES = (*_G2, *_ALIASES, "c60", "aspirin")


def builtin_name(word: str) -> str:
    """The built-in name that a word stands for. "Co" is cobalt; "CO" and "co" are the oxide."""
    if word in _NAMES or word in ATOMIC_NUMBERS:
        return word
    for names in (_NAMES, ATOMIC_NUMBERS):
        matches = [name for name in names if name.lower() == word.strip().lower()]
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{word[:80]!r} is neither a file nor a built-in name; give a path, or a name such as "
        f"'water' or 'CH4'.{suggestion(word[:80], _NAMES)}"
    )


def builtin_frame(name: str) -> Frame:
    """The neutral molecule, with its ground-state spin as a default."""
    if name == "aspirin":
        frame = read_xyz(read_text(Path(__file__).with_name("data") / "aspirin.xyz"))[0]
    elif name == "c60":
        from ase.build import molecule

        frame = frame_of_atoms(molecule("C60"))
    elif entry := _G2.get(_ALIASES.get(name, name)):
        # The same numbers as ase.build.molecule, which imports much of SciPy.
        atoms = Atoms(entry["symbols"], entry["positions"], magmoms=entry["magmoms"])
        frame = frame_of_atoms(atoms)
    else:
        number = ATOMIC_NUMBERS[name]
        spin = int(ground_state_magnetic_moments[number]) if number <= _NOBELIUM else number % 2
        frame = Frame([Site(name, False, (0.0, 0.0, 0.0))], default_spin=spin)
    frame.unit, frame.moments = "angstrom", None  # G2's moments would change the default start
    frame.sources = {"formula": "the built-in name", "spin": "the built-in ground state"}
    return frame
