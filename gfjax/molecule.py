"""Atoms in space, and how their electrons divide between the spins."""

import dataclasses
import numbers

import numpy as np
from jaxtyping import Float

from gfjax.errors import InputError

BOHR = 0.52917721092  # ångström; PySCF's value, so that both codes see the same geometry


@dataclasses.dataclass(frozen=True, eq=False)
class Molecule:
    """A checked geometry in bohr. `charge` and `spin` are None where the source is silent."""

    symbols: tuple[str, ...]  # element symbols, as in "He"
    positions: Float[np.ndarray, "atoms 3"]
    ghosts: tuple[bool, ...]  # a ghost has basis functions, but no nucleus and no electrons
    charge: int | None = None
    spin: int | None = None  # unpaired electrons
    cell: Float[np.ndarray, "3 3"] | None = None  # lattice vectors as rows
    name: str = ""


def whole_number(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise InputError(f"{name} is {value!r}; give a whole number.")
    return int(value)  # type: ignore[call-overload]


def electrons_by_spin(neutral: int, charge: int, spin: int) -> tuple[int, int]:
    """The numbers of up and down electrons, given how many the neutral system has."""
    electrons = neutral - whole_number(charge, "The charge")
    spin = whole_number(spin, "The spin")
    if electrons < 1:
        raise InputError(f"Charge {charge} leaves {electrons} electrons; lower the charge.")
    if abs(spin) > electrons or (electrons - spin) % 2:
        raise InputError(
            f"Charge {charge} gives {electrons} electrons, which does not fit spin {spin}. Spin is "
            f"the number of unpaired electrons: try spin {electrons % 2}, or another charge."
        )
    return (electrons + spin) // 2, (electrons - spin) // 2


def is_unrestricted(unrestricted: bool | None, spin: int) -> bool:
    """Open shells are unrestricted; closed shells only on request."""
    if unrestricted is not None and not unrestricted and spin != 0:
        raise InputError(
            f"Spin {spin} with unrestricted=False would be ROHF, which is not supported; "
            "leave `unrestricted` unset."
        )
    return bool(unrestricted) or spin != 0
