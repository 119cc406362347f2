"""The valence electrons of a molecule: the settings that come before any discretisation."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from gfjax._support.errors import InputError
from gfjax.dft.pseudo.choice import Potentials, choose_potentials
from gfjax.dft.pseudo.potential import Pseudopotential
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import Molecule, electrons_by_spin

Columns = Float[np.ndarray, "basis columns"]
# So many of the lowest orbitals, for an electron that feels the exchange of each atom's density
# scaled by the given factor
Guess = Callable[[int, Float[np.ndarray, " atoms"]], Columns]


@dataclasses.dataclass(frozen=True)
class Valence:
    molecule: Molecule  # with its charge and spin filled in
    potentials: Potentials
    counts: tuple[int, ...]  # occupied orbitals in each spin block

    @classmethod
    def build(
        cls,
        molecule: Molecule,
        functional: Functional,
        pseudo: Any,
        unrestricted: bool | None,
        where: str,
    ) -> Self:
        """`where` names the discretisation in refusals."""
        functional.require_semilocal(where)
        if any(molecule.ghosts):
            raise InputError(f"Ghost atoms have no meaning in {where}; remove them.")
        charge, spin = molecule.charge or 0, molecule.spin or 0
        potentials = choose_potentials(pseudo, molecule.symbols, functional)
        cored = [element for element, p in potentials.by_element.items() if p.has_core]
        if cored and functional.needs_tau:
            raise InputError(
                f"The pseudopotential of {cored[0]} has a core density, and gfjax has no core "
                "correction for a meta-GGA; use a GGA, or a potential with no core correction."
            )
        neutral = sum(potentials.by_element[symbol].charge for symbol in molecule.symbols)
        up, down = electrons_by_spin(neutral, charge, spin)
        counts = (up, down) if unrestricted or spin else (up,)
        return cls(dataclasses.replace(molecule, charge=charge, spin=spin), potentials, counts)

    @property
    def atoms(self) -> list[Pseudopotential]:
        return [self.potentials.by_element[symbol] for symbol in self.molecule.symbols]

    @property
    def charges(self) -> Float[np.ndarray, " atoms"]:
        return np.array([atom.charge for atom in self.atoms], float)

    @property
    def membership(self) -> Float[np.ndarray, "elements atoms"]:
        """1 where the atom is of that element."""
        elements = np.array(list(self.potentials.by_element))
        return (elements[:, None] == np.array(self.molecule.symbols)).astype(float)

    @property
    def occupation(self) -> Float[np.ndarray, ""]:
        return np.asarray(2 / len(self.counts))

    def orbital_bytes(self, rows: float) -> float:
        """An estimate for a whole solve. Most of it is the L-BFGS history."""
        projectors = sum(atom.projector_count for atom in self.atoms)
        return 8 * rows * (45 * len(self.counts) * max(self.counts) + 3 * projectors)

    def start(self, guess: Guess) -> Float[np.ndarray, "*spin basis orbitals"]:
        """The occupied orbitals, polarised as the molecule's moments ask."""
        counts = self.counts
        width, moments = max(counts), self.molecule.moments
        if moments is None or len(counts) == 1:
            lowest = [guess(width, np.ones(len(self.atoms)))] * len(counts)
        else:
            polarisation = np.clip(np.array(moments) / self.charges, -1, 1)
            lowest = [guess(width, 1 + sign * polarisation) for sign in (1, -1)]
        blocks = [u * (np.arange(width) < n) for u, n in zip(lowest, counts, strict=True)]
        return np.stack(blocks) if len(blocks) == 2 else blocks[0]


def lowest_states(
    hamiltonian: Float[np.ndarray, "span span"], atomic: Float[np.ndarray, "span atomic"]
) -> Float[np.ndarray, "span span"]:
    """Eigenvectors in an orthonormal span, whose overlaps with the atomic orbitals are given.

    Degenerate levels are split, so that rounding does not choose which of them are filled.
    """
    splitting = (atomic * np.linspace(0, 1e-6, atomic.shape[1])) @ atomic.T
    return np.linalg.eigh(hamiltonian + splitting)[1]


def polished(columns: Columns) -> Columns:
    """One Newton step to orthonormality, since the flow keeps whatever error it starts with."""
    error = columns.T @ columns
    # NumPy sums a vector pairwise, which loses less than the product's running sum does.
    np.fill_diagonal(error, [np.sum(column * column) - 1 for column in columns.T])
    return columns - columns @ (error / 2)


def positive_setting(value: Any, name: str, unit: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}; give a positive number in {unit}.")
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value}; give a positive, finite number in {unit}.")
    return float(value)
