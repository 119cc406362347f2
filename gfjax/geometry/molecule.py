"""Atoms in space, and how their electrons divide between the spins."""

import dataclasses
import itertools
import numbers
import sys
from collections.abc import Mapping

import numpy as np
from ase.data import chemical_symbols
from ase.formula import Formula
from jaxtyping import Float, Int

from gfjax._support.errors import InputError

BOHR = 0.52917721092  # ångström; PySCF's value, so that both codes see the same geometry
ATOMIC_NUMBERS = {symbol: number for number, symbol in enumerate(chemical_symbols) if number}

MAX_ATOMS = 10_000
MAX_COORDINATE = 1e5 / BOHR
MIN_DISTANCE = 0.1 / BOHR
MIN_GHOST_DISTANCE = 1e-4 / BOHR  # integration grids divide by the distance between centres
_FEW_POINTS = 600  # up to here, comparing all pairs is quicker than importing a k-d tree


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
    moments: tuple[float, ...] | None = None  # each atom's initial up minus down electrons
    # Where the "formula", the "charge" and the "spin" came from, each as a phrase to follow "from".
    sources: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "symbols", tuple(self.symbols))
        object.__setattr__(self, "ghosts", tuple(map(bool, self.ghosts)))
        object.__setattr__(self, "positions", concrete_array(self.positions, "positions"))
        _check_atoms(self)
        if self.cell is not None:
            object.__setattr__(self, "cell", concrete_array(self.cell, "cell vectors"))
            _check_cell(self.cell)
        _check_overlaps(self)
        if self.moments is not None:
            object.__setattr__(self, "moments", _checked_moments(self.moments, len(self.symbols)))
        sources = dict.fromkeys(("formula", "charge", "spin"), "the object given")
        object.__setattr__(self, "sources", sources | dict(self.sources))

    @property
    def formula(self) -> str:
        """The real atoms in Hill order, as in "CH4O"."""
        real = [s for s, ghost in zip(self.symbols, self.ghosts, strict=True) if not ghost]
        return Formula.from_list(real).format("hill")


def concrete_array(value: object, name: str) -> Float[np.ndarray, "..."]:
    """A float64 copy of real numbers that are known now, as opposed to traced."""
    jax = sys.modules.get("jax")  # nothing is traced unless JAX is already loaded
    if jax and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        raise InputError(
            f"The {name} are traced by JAX, but a geometry needs concrete numbers; "
            "build the problem outside jit, vmap and grad."
        )
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"The {name} are not real numbers; give rows of x, y and z.") from None


def check_atom_count(count: int) -> None:
    if count < 1:
        raise InputError("The geometry has no atoms; give at least one.")
    if count > MAX_ATOMS:
        raise InputError(f"{count:,} atoms are over the limit of {MAX_ATOMS:,}; use fewer.")


def _atom_name(molecule: Molecule, index: int) -> str:
    return f"{index + 1} ({'ghost ' if molecule.ghosts[index] else ''}{molecule.symbols[index]})"


def _check_atoms(molecule: Molecule) -> None:
    count = len(molecule.symbols)
    check_atom_count(count)
    if molecule.positions.shape != (count, 3) or len(molecule.ghosts) != count:
        raise InputError(
            f"{count} atoms have positions of shape {molecule.positions.shape} and "
            f"{len(molecule.ghosts)} ghost flags; give x, y, z and one flag for each atom."
        )
    for index, symbol in enumerate(molecule.symbols):
        if symbol not in ATOMIC_NUMBERS:
            raise InputError(
                f"Atom {index + 1} is the unknown element {symbol!r}; use a symbol such as 'He'."
            )
    if all(molecule.ghosts):
        raise InputError("The geometry has only ghost atoms; give at least one real atom.")
    extent = np.abs(molecule.positions).max(axis=1)
    if not (extent <= MAX_COORDINATE).all():
        index = int(np.argmin(extent <= MAX_COORDINATE))
        fault = f"beyond {MAX_COORDINATE * BOHR:,.0f} Å"
        raise InputError(
            f"Atom {_atom_name(molecule, index)} has a coordinate that is "
            f"{fault if np.isfinite(extent[index]) else 'not finite'}; correct its position."
        )


def _checked_moments(moments: object, count: int) -> tuple[float, ...] | None:
    values = concrete_array(moments, "magnetic moments")
    if values.shape != (count,) or not np.isfinite(values).all():
        raise InputError(f"The magnetic moments are not {count} finite numbers; give one an atom.")
    return tuple(values.tolist()) if values.any() else None


def _check_cell(cell: Float[np.ndarray, "3 3"]) -> None:
    if cell.shape != (3, 3) or not (np.abs(cell) <= MAX_COORDINATE).all():
        raise InputError(
            f"The cell is not three finite vectors within {MAX_COORDINATE * BOHR:,.0f} Å; "
            "correct it or remove it."
        )
    volume = abs(np.linalg.det(cell))
    faces = np.linalg.norm(np.cross(cell, np.roll(cell, 1, axis=0)), axis=1)
    if volume <= 2 * MIN_DISTANCE * faces.max():
        raise InputError(
            f"The cell is flat (under {2 * MIN_DISTANCE * BOHR:g} Å between opposite faces); "
            "give three independent lattice vectors, or no cell."
        )


def nearest_neighbours(
    points: Float[np.ndarray, "points 3"],
) -> tuple[Float[np.ndarray, " points"], Int[np.ndarray, " points"]]:
    """Each point's distance to the nearest other point, and which point that is."""
    if len(points) <= _FEW_POINTS:
        distances = np.linalg.norm(points[:, None] - points, axis=-1)
        np.fill_diagonal(distances, np.inf)
        return distances.min(axis=1), distances.argmin(axis=1)
    from scipy.spatial import KDTree

    distances, found = KDTree(points).query(points, k=2)
    # Among coincident points, a point need not be its own first hit.
    return distances[:, 1], np.where(found[:, 0] == np.arange(len(points)), *found.T[::-1])


def with_images(
    positions: Float[np.ndarray, "atoms 3"], cell: Float[np.ndarray, "3 3"] | None, reach: float
) -> tuple[Float[np.ndarray, "points 3"], Int[np.ndarray, " points"]]:
    """The atoms, wrapped, then their images within reach of the cell, and the atom behind each."""
    if cell is None:
        return positions, np.arange(len(positions))
    inverse = np.linalg.inv(cell)
    margin = reach * np.linalg.norm(inverse, axis=0)
    shifts = np.array(list(itertools.product((0, -1, 1), repeat=3)))
    fractional = (positions @ inverse) % 1 + shifts[:, None]
    near = (np.abs(fractional - 0.5) <= 0.5 + margin).all(axis=-1)
    return fractional[near] @ cell, near.nonzero()[1]


def _check_overlaps(molecule: Molecule) -> None:
    ghosts = np.array(molecule.ghosts)
    groups = [(np.flatnonzero(~ghosts), MIN_DISTANCE)]
    if ghosts.any():
        groups.append((np.arange(len(ghosts)), MIN_GHOST_DISTANCE))
    for members, limit in groups:
        points, owners = with_images(molecule.positions[members], molecule.cell, MIN_DISTANCE)
        distances, neighbours = nearest_neighbours(points)
        closest = distances.argmin()
        if distances[closest] < limit * (1 - 1e-9):
            first, second = sorted(members[owners[[closest, neighbours[closest]]]])
            direct = np.linalg.norm(molecule.positions[first] - molecule.positions[second])
            raise InputError(
                f"Atoms {_atom_name(molecule, first)} and {_atom_name(molecule, second)} are on "
                f"top of each other{'' if direct < limit else ' across the periodic cell'} "
                f"({distances[closest] * BOHR:.4f} Å apart); move or remove one."
            )


def pyscf_element(label: str) -> tuple[str, bool]:
    """The element of one of PySCF's labels ("H1", "GHOST-H"; "X" if none), and if it is a ghost."""
    # PySCF lets digits and any punctuation follow a symbol, and has normalised its ghosts.
    prefix, _, rest = label.partition("-")
    ghost = prefix.upper() in ("GHOST", "X")
    symbol = "".join(filter(str.isalpha, rest if ghost else label)).capitalize()
    return ("X", True) if symbol in ("", "X", "Ghost") else (symbol, ghost)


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
