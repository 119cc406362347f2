"""The initial guess: atomic orbitals mixed by the Hamiltonian of superposed atoms.

It runs once per problem, so it uses NumPy and costs no compilation.
"""

import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from gfjax.dft import waves
from gfjax.dft.pseudo.atom import PseudoAtom, rough_xc_potential, solve_atom
from gfjax.dft.pseudo.potential import Radial, Shell
from gfjax.dft.pseudo.valence import Columns, Valence, lowest_states, polished
from gfjax.dft.realspace.centred import CentredFunctions, low_pass
from gfjax.dft.realspace.coulomb import Cell
from gfjax.dft.realspace.grid import Grid
from gfjax.dft.realspace.ions import Ions

_VALUES_AT_A_TIME = 2**15  # few enough to stay in cache


def guess_orbitals(
    grid: Grid,
    near: Cell,
    far: Cell,
    ions: Ions,
    valence: Valence,
    count: int,
    exchange: Float[np.ndarray, " atoms"],
) -> Columns:
    """A `Guess`, once given all but its last two arguments. Those have NumPy leaves."""
    spacing, symbols = float(grid.spacing), valence.molecule.symbols
    positions: Any = valence.molecule.positions - grid.origin
    atoms = {element: solve_atom(p) for element, p in valence.potentials.by_element.items()}

    def values(functions: CentredFunctions) -> Columns:
        parts = 1 + len(grid.points) * len(functions.atom) // _VALUES_AT_A_TIME
        blocks = np.array_split(np.asarray(grid.offsets), parts)
        return np.concatenate([spacing**1.5 * functions.at(block, positions) for block in blocks])

    def atomic_orbitals(power: int) -> Columns:
        shells = {key: functools.partial(_shells, atom, power) for key, atom in atoms.items()}
        return values(CentredFunctions.build(spacing, symbols, shells))

    atomic = atomic_orbitals(0)
    potential = _potential(grid, near, far, ions, list(atoms.values()), positions, exchange)
    overlaps = atomic.T @ values(ions.projectors)
    hamiltonian = atomic.T @ (atomic_orbitals(1) + potential[:, None] * atomic)
    hamiltonian = (hamiltonian + hamiltonian.T) / 2
    hamiltonian += (overlaps * np.asarray(ions.projectors.weight)) @ overlaps.T

    gram = atomic.T @ atomic
    weights, vectors = np.linalg.eigh(gram)
    span = vectors[:, weights > 1e-6] / np.sqrt(weights[weights > 1e-6])
    states = span @ lowest_states(span.T @ hamiltonian @ span, span.T @ gram)[:, :count]
    orbitals = np.hstack([atomic @ states, _slowest_waves(grid, count - states.shape[1])])
    orbitals *= grid.fade[:, None] ** 2
    for _ in range(2):  # Gram-Schmidt, which keeps the order
        orbitals = orbitals @ np.linalg.inv(np.linalg.cholesky(orbitals.T @ orbitals)).T
    return polished(orbitals)


def _shells(atom: PseudoAtom, power: int, g: Radial) -> list[Shell]:
    """The orbitals, with the kinetic energy applied `power` times."""
    return [(ell, (g**2 / 2) ** power * f, 1.0) for ell, f in atom.orbital_transforms(g)]


def _potential(
    grid: Grid,
    near: Cell,
    far: Cell,
    ions: Ions,
    atoms: list[PseudoAtom],
    positions: Any,
    exchange: np.ndarray,
) -> Float[np.ndarray, " points"]:
    def transform(atom: PseudoAtom, g: Radial) -> Radial:
        return atom.density_transform(g) * low_pass(g, float(grid.spacing))

    def density(cell: Cell, factors: Any) -> Any:
        shape, lengths = cell.kernel.shape, np.asarray(cell.lengths)
        forms = [waves.radial_form(functools.partial(transform, a), shape, lengths) for a in atoms]
        return waves.superpose(np.stack(forms), ions.membership * factors, lengths, positions)

    potential = rough_xc_potential(np.asarray(near.values(density(near, exchange))))
    for cell, local in zip((near, far), ions.local_potential(near, far, positions), strict=True):
        potential += np.asarray(cell.values(local + cell.kernel * density(cell, 1)))
    return potential[tuple(grid.points.T)]


def _slowest_waves(grid: Grid, count: int) -> Columns:
    """Standing waves of the box, to make up a shortfall of atomic orbitals."""
    few = itertools.product(*(range(min(len(e), count)) for e in grid.sine_energies))
    columns = np.ones((len(grid.points), count))
    for column, wave in enumerate(
        sorted(few, key=lambda wave: sum((k + 1) ** 2 for k in wave))[:count]
    ):
        for axis, k in enumerate(wave):
            columns[:, column] *= grid.sines[axis][grid.points[:, axis], k]
    return columns
