"""What a reader returns: one geometry as its source gives it, before any option applies."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gfjax._support.errors import InputError
from gfjax.geometry.molecule import ATOMIC_NUMBERS, whole_number

CHARGE_KEYS = ("charge", "total_charge", "net_charge", "chrg")
MULTIPLICITY_KEYS = ("multiplicity", "spin_multiplicity", "mult")
UNPAIRED_KEYS = ("unpaired", "unpaired_electrons", "uhf")
STATE_KEYS = (*CHARGE_KEYS, *MULTIPLICITY_KEYS, *UNPAIRED_KEYS, "spin")
DUMMY = "X"  # a point that helps to place atoms; it has no nucleus and no basis functions


class Site(NamedTuple):
    symbol: str
    ghost: bool
    position: Sequence[float] | Float[np.ndarray, " 3"]


@dataclasses.dataclass
class Frame:
    sites: list[Site]
    cell: Float[np.ndarray, "3 3"] | None = None
    unit: str | None = None  # None unless the source marks it
    # An argument may not contradict these two...
    charge: int | None = None
    spin: int | None = None
    # ...but overrides these.
    default_charge: int | None = None
    default_spin: int | None = None
    spin_may_be_multiplicity: bool = False  # data sets use the key "spin" for either
    # For "charge" or "spin", what seems to state it in a form that is not read.
    unread: dict[str, str] = dataclasses.field(default_factory=dict)
    may_lack_hydrogens: bool = False  # files of this format often leave them out
    moments: Sequence[float] | None = None  # one for each site
    sources: dict[str, str] = dataclasses.field(default_factory=dict)  # as in Molecule
    doubts: list[str] = dataclasses.field(default_factory=list)  # warnings, if the frame is used

    def fits(self, charge: int, spin: int) -> bool:
        """Whether these atoms can have that charge and that many unpaired electrons."""
        nuclei = (ATOMIC_NUMBERS.get(site.symbol, 0) for site in self.sites if not site.ghost)
        electrons = sum(nuclei) - charge
        return abs(spin) <= electrons and (electrons - spin) % 2 == 0

    def state(self, entries: Mapping[str, Any], source: str) -> None:
        """Take the charge and spin from entries such as {"charge": -1, "mult": 2}."""
        # "spin" comes last, so that a clearer key settles what it means.
        for key in (key for key in STATE_KEYS if key in entries):
            value = whole_number(entries[key], f"The entry {key!r}")
            self.sources["charge" if key in CHARGE_KEYS else "spin"] = source
            if key in CHARGE_KEYS:
                self.charge = _agreed("charge", self.charge, value)
            elif key in MULTIPLICITY_KEYS:
                if value < 1:
                    raise InputError(f"The multiplicity is {value}; it is 1 for a singlet.")
                self.spin = _agreed("spin", self.spin, value - 1)
            elif key in UNPAIRED_KEYS:
                self.spin = _agreed("spin", self.spin, value)
            elif self.spin is None:
                self.spin, self.spin_may_be_multiplicity = value, True
            elif value != self.spin + 1:
                _agreed("spin", self.spin, value)

    def suggest(self, charges: Iterable[float] | None, moments: Iterable[float] | None) -> None:
        """Take defaults from the sums of per-atom charges and magnetic moments."""
        if charges is not None:
            self.default_charge = self._whole_total(charges, "charges", "charge")
        if moments is not None:
            self.default_spin = self._whole_total(moments, "magnetic moments", "spin")
            self.moments = self._collinear(np.array(list(moments), float))

    def _collinear(self, moments: Float[np.ndarray, "atoms ..."]) -> list[float] | None:
        """Vectors that lie along one axis become their components along it."""
        if not np.isfinite(moments).all():
            return None
        if moments.ndim == 1:
            return moments.tolist()
        axis = np.linalg.svd(moments, full_matrices=False)[2][0]
        along = moments @ axis
        if not np.allclose(np.outer(along, axis), moments, atol=0.01):
            self.doubts.append(
                "The initial magnetic moments are not collinear, so only their sum is used; "
                "give one number for each atom."
            )
            return None
        return (-along if along.sum() < 0 else along).tolist()

    def _whole_total(self, values: Iterable[float], what: str, option: str) -> int | None:
        summed = np.sum(list(values), axis=0)
        total = float(np.linalg.norm(summed) if summed.ndim else summed)
        if np.isfinite(total) and abs(total - round(total)) < 0.05:
            self.sources[option] = f"the sum of the initial {what}"
            return round(total)
        self.doubts.append(
            f"The initial {what} add up to {total:g}, not a whole number, and are ignored; "
            f"the {option} option sets the {option}."
        )
        return None


def _agreed(name: str, earlier: int | None, value: int) -> int:
    if earlier not in (None, value):
        raise InputError(f"The {name} is stated as both {earlier} and {value}; remove one.")
    return value
