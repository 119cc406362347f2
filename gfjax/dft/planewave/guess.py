"""The initial guess: atomic orbitals mixed by the Hamiltonian of superposed atoms.

It runs once per problem, so it uses NumPy and costs no compilation.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from gfjax.dft import waves
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.planewave.centred import CentredFunctions
from gfjax.dft.planewave.ions import Ions
from gfjax.dft.pseudo.atom import rough_xc_potential, solve_atom
from gfjax.dft.pseudo.valence import Columns, Valence, lowest_states, polished


def guess_orbitals(
    basis: Basis, ions: Ions, valence: Valence, count: int, exchange: Float[np.ndarray, " atoms"]
) -> Columns:
    """A `Guess`, once given its first three arguments. `basis` and `ions` have NumPy leaves."""
    symbols = valence.molecule.symbols
    positions: Any = valence.molecule.positions
    atoms = {element: solve_atom(p) for element, p in valence.potentials.by_element.items()}
    kinetic = np.asarray(basis.kinetic)
    shells = {
        element: [(ell, f, 1.0) for ell, f in atom.orbital_transforms(np.sqrt(2 * kinetic))]
        for element, atom in atoms.items()
    }
    atomic = np.asarray(CentredFunctions.build(basis, symbols, shells).at(basis, positions))
    span = _orthonormal_span(atomic, kinetic, count)

    forms: Any = np.stack([basis.radial_form(atom.density_transform) for atom in atoms.values()])
    density, felt = (
        waves.superpose(forms, valence.membership * factors, basis.lengths, positions)
        for factors in (1, exchange)
    )
    electrostatic = ions.local_potential(basis, positions) + basis.coulomb * density
    potential = waves.transform(electrostatic, basis.density_waves)
    potential += rough_xc_potential(waves.transform(felt, basis.density_waves))

    overlaps = span.T @ np.asarray(ions.projectors.at(basis, positions))
    hamiltonian = span.T @ (kinetic[:, None] * span + _apply_potential(basis, potential, span))
    hamiltonian += (overlaps * np.asarray(ions.projectors.weight)) @ overlaps.T
    return polished(span @ lowest_states(hamiltonian, span.T @ atomic)[:, :count])


def _orthonormal_span(columns: Columns, kinetic: np.ndarray, at_least: int) -> Columns:
    """Drop dependent columns, and make up any shortfall with the slowest plane waves."""
    weights, vectors = np.linalg.eigh(columns.T @ columns)
    keep = weights > 1e-6
    if keep.sum() >= at_least:
        return columns @ (vectors[:, keep] / np.sqrt(weights[keep]))
    slowest = np.zeros((len(kinetic), at_least))
    slowest[np.argsort(kinetic, kind="stable")[:at_least], np.arange(at_least)] = 1
    return _orthonormal_span(np.hstack([columns, slowest]), kinetic, at_least)


def _apply_potential(basis: Basis, potential: np.ndarray, columns: Columns) -> Columns:
    weighted = potential * float(basis.volume_element)
    back = [matrix.T for matrix in basis.orbital_waves]
    index, cube = np.asarray(basis.cube_index), np.zeros(math.prod(basis.cube))
    result = np.empty(columns.shape[::-1])
    for row, column in zip(result, columns.T, strict=True):
        cube[index] = column
        values = waves.transform(cube.reshape(basis.cube), basis.orbital_waves)
        values *= weighted
        row[:] = waves.transform(values, back).ravel()[index]
    return result.T
