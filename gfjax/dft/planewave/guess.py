"""The initial guess: atomic orbitals mixed by the Hamiltonian of superposed atoms.

It runs once per problem, so it uses NumPy and costs no compilation.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from gfjax.dft.planewave import waves
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.planewave.centred import CentredFunctions
from gfjax.dft.planewave.ions import Ions
from gfjax.dft.pseudo.atom import rough_xc_potential, solve_atom
from gfjax.dft.pseudo.gth import Pseudopotential

Columns = Float[np.ndarray, "basis columns"]


def guess_orbitals(
    basis: Basis,
    ions: Ions,
    symbols: Sequence[str],
    positions: Any,
    potentials: Mapping[str, Pseudopotential],
    count: int,
) -> Columns:
    """The `count` lowest orbitals. `basis` and `ions` have NumPy leaves."""
    atoms = {element: solve_atom(potential) for element, potential in potentials.items()}
    kinetic = np.asarray(basis.kinetic)
    shells = {
        element: [(ell, f, 1.0) for ell, f in atom.orbital_transforms(np.sqrt(2 * kinetic))]
        for element, atom in atoms.items()
    }
    atomic = np.asarray(CentredFunctions.build(basis, symbols, shells).at(basis, positions))
    span = _orthonormal_span(atomic, kinetic, count)

    forms: Any = np.stack([basis.radial_form(atom.density_transform) for atom in atoms.values()])
    density = ions.superpose(forms, basis, positions)
    electrostatic = ions.local_potential(basis, positions) + basis.coulomb * density
    potential = waves.transform(electrostatic, basis.density_waves)
    potential += rough_xc_potential(waves.transform(density, basis.density_waves))

    overlaps = span.T @ np.asarray(ions.projectors.at(basis, positions))
    hamiltonian = span.T @ (kinetic[:, None] * span + _apply_potential(basis, potential, span))
    hamiltonian += (overlaps * np.asarray(ions.projectors.weight)) @ overlaps.T
    # Split degenerate levels, so that rounding does not choose which of them are filled.
    overlaps = span.T @ atomic
    hamiltonian += (overlaps * np.linspace(0, 1e-6, atomic.shape[1])) @ overlaps.T
    _, vectors = np.linalg.eigh(hamiltonian)
    return _polish(span @ vectors[:, :count])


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


def _polish(columns: Columns) -> Columns:
    """One Newton step to orthonormality, since the flow keeps whatever error it starts with."""
    return columns - columns @ ((columns.T @ columns - np.eye(columns.shape[1])) / 2)
