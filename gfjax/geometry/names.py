"""Elements from atom names and force-field types, where "CA" may be carbon or calcium."""

import re
from collections.abc import Sequence

import numpy as np
from ase.data import covalent_radii

from gfjax._support.errors import InputError
from gfjax.geometry.frame import DUMMY, Frame
from gfjax.geometry.molecule import ATOMIC_NUMBERS, check_atom_count, nearest_neighbours

_CURIUM = 96  # past it, "SG" and "HS" are surely names
_RADII = {s: covalent_radii[z] for s, z in ATOMIC_NUMBERS.items() if z <= _CURIUM}
_RADII |= {"He": 1.4, "Ne": 1.54}  # van der Waals radii, since these two form no bonds
_VIRTUAL_SITE = re.compile(r"lp\w*|du|dum\w*|mw?|ep\w*|x", re.I)
# A distance over the sum of the covalent radii: the shortest metal-oxo bonds are near 0.75.
_NO_BOND, _SHORT, _LONG, _APART = 0.72, 0.8, 1.12, 1.3


def assign_elements(frame: Frame, names: Sequence[str]) -> None:
    """Give each site the element that its name and its bond lengths suggest. Positions are in Å."""
    guesses = _guesses(frame, names)
    pairs = list(zip(names, guesses, strict=True))
    frame.sites = [s._replace(symbol=g) for s, (g, _) in zip(frame.sites, guesses, strict=True)]
    if any(name != symbol for name, (symbol, _) in pairs):
        frame.sources["formula"] = "the atom names and bond lengths"
    if unsure := dict.fromkeys(f"{name} as {symbol}" for name, (symbol, sure) in pairs if not sure):
        frame.doubts.append(
            f"The elements are guessed from atom names ({', '.join(list(unsure)[:6])}); check the "
            "formula, or give element symbols."
        )


def check_elements(frame: Frame, labels: Sequence[str]) -> None:
    """Doubt a symbol in one case, such as "HO", whose bonds are those of its first letter."""
    names = [
        label if _readings(label)[1:] and not site.ghost else site.symbol
        for label, site in zip(labels, frame.sites, strict=True)
    ]
    if all(name[:2].istitle() for name in names) or not all(map(_readings, names)):
        return
    for name, site, (symbol, sure) in zip(names, frame.sites, _guesses(frame, names), strict=True):
        if sure and symbol != site.symbol and not name[:2].istitle():
            frame.doubts.append(
                f"The label {name!r} is read as the element {site.symbol}, but its bond length is "
                f"that of {symbol}; write element symbols, not atom names."
            )
            return


def _letters(name: str) -> str:
    return re.split("[^A-Za-z]", name.lstrip("0123456789"))[0]


def _readings(name: str) -> list[str]:
    """The elements that a name could stand for, the one-letter one first."""
    letters = _letters(name).capitalize()
    if _VIRTUAL_SITE.fullmatch(letters):
        return [DUMMY]
    starts = dict.fromkeys(("H" if letters[:1] == "D" else letters[:1], letters[:2]))
    found = [symbol for symbol in starts if symbol in _RADII]
    return found or [letters] * (letters in ATOMIC_NUMBERS)


def _guesses(frame: Frame, names: Sequence[str]) -> list[tuple[str, bool]]:
    """Each atom's element, and whether it is beyond doubt."""
    check_atom_count(len(names))
    readings = [_readings(name) for name in names]
    for index, name in enumerate(names):
        if not readings[index]:
            raise InputError(f"Atom {index + 1} is named {name!r}, like no element; rename it.")
    guesses = [(options[0], True) for options in readings]
    real = [index for index, options in enumerate(readings) if options != [DUMMY]]
    points = np.array([frame.sites[index].position for index in real])
    if not real or not (np.abs(points) < 1e100).all():  # left for Molecule to refuse
        return guesses
    distances, neighbours = nearest_neighbours(points)
    for _ in range(2):  # the neighbour's own element may change in the first pass
        for index, distance, neighbour in zip(real, distances, neighbours, strict=True):
            other = _RADII.get(guesses[real[neighbour]][0], 2.0)
            ratios = [distance / (_RADII.get(s, 2.0) + other) for s in readings[index]]
            guesses[index] = _choose(_letters(names[index]), readings[index], ratios)
    return guesses


def _choose(letters: str, readings: list[str], ratios: list[float]) -> tuple[str, bool]:
    if letters == readings[-1] and ratios[-1] > _NO_BOND:  # spelt as the symbol: "Br1", "C2"
        return letters, True
    if len(readings) == 1:  # an ion such as "SOD" is bonded to nothing
        return readings[0], letters.capitalize() == readings[0] or ratios[0] < _APART
    if ratios[1] < _SHORT:
        return readings[0], ratios[1] < _NO_BOND
    return readings[1], ratios[0] > _LONG and ratios[1] < _APART
