"""Orthonormal orbitals from PySCF-style coefficients, of this basis and geometry or of another."""

from typing import Any

import numpy as np
from jaxtyping import Float
from pyscf import gto

from gfjax._support.errors import InputError
from gfjax.geometry.molecule import pyscf_element

Matrix = Float[np.ndarray, "rows columns"]

_LEAST_OVERLAP = 1e-4  # relative; below this, orbitals count as linearly dependent


def occupied_coefficients(given: Any, functions: int, counts: list[int]) -> list[Matrix]:
    """One matrix for each spin block. Zero columns are padding."""
    try:
        is_pair = len(given) == 2 and np.ndim(given[0]) == 2
        blocks = [np.asarray(block) for block in (given if is_pair else [given])]
        is_usable = all(b.ndim == 2 and np.isfinite(b).all() for b in blocks)
    except (TypeError, ValueError, KeyError):
        is_usable = False
    if not is_usable:
        raise InputError(
            "The coefficients are not a finite matrix; give one with a column for each occupied "
            "orbital, or a pair of them by spin."
        )
    if any(block.imag.any() for block in blocks):
        raise InputError("The coefficients are complex; gfjax works with real orbitals.")
    if len(blocks) > len(counts):
        raise InputError(
            "The coefficients are a pair by spin, but the problem is restricted; give one matrix, "
            "or build the problem with unrestricted=True."
        )
    if rows := {len(block) for block in blocks} - {functions}:
        raise InputError(
            f"The coefficients have {rows.pop()} rows, but the basis has {functions} functions; "
            "give the problem or Mole that they belong to as `source`."
        )
    blocks = [block.real[:, block.any(axis=0)].astype(float) for block in blocks]
    found = [block.shape[1] for block in blocks]
    if len(blocks) < len(counts) and found == [max(counts)]:
        return [blocks[0][:, :count] for count in counts]
    if found != counts:
        raise InputError(
            f"The coefficients hold {' and '.join(map(str, found))} orbitals, but the problem "
            f"occupies {' and '.join(map(str, counts))}; give the occupied ones alone, as in "
            "mo_coeff[:, mo_occ > 0]."
        )
    return blocks


def carrier(x: Matrix, mol: gto.Mole, source: gto.Mole) -> Matrix:
    """What takes coefficients in the basis of `source` to the orthonormal basis X of `mol`.

    Orbitals follow their atoms: they keep their coefficients in Löwdin's functions as the atoms
    move, and are then projected on the new basis.
    """
    if _elements(source) != _elements(mol):
        raise InputError("The source is another molecule; give one with the same atoms, in order.")
    moved = source.copy()
    moved._env[moved._atm[:, gto.PTR_COORD, None] + np.arange(3)] = mol.atom_coords()
    in_lowdin = _overlap_power(moved, -0.5) @ _overlap_power(source, 0.5)
    cross = gto.intor_cross("int1e_ovlp_cart", mol, moved)
    return x.T @ _in_cartesians(mol).T @ cross @ _in_cartesians(moved) @ in_lowdin


def _elements(mol: gto.Mole) -> list[str]:
    return [pyscf_element(mol.atom_symbol(atom))[0] for atom in range(mol.natm)]


def _in_cartesians(mol: gto.Mole) -> Matrix:
    return np.eye(mol.nao_nr()) if mol.cart else mol.cart2sph_coeff()


def _overlap_power(mol: gto.Mole, power: float) -> Matrix:
    values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    return vectors * np.maximum(values, 1e-10) ** power @ vectors.T


def polar(matrix: Matrix) -> Matrix:
    """The orthonormal columns that are nearest to those of a matrix."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def nearest_orthonormal(blocks: list[Matrix], columns: int) -> Float[np.ndarray, "spin basis k"]:
    """Löwdin's orthonormalisation of each block, padded with zeros to `columns`."""
    u = np.zeros((len(blocks), len(blocks[0]), columns))
    for block, out in zip(blocks, u, strict=True):
        left, sizes, right = np.linalg.svd(block, full_matrices=False)
        if sizes.size and sizes[-1] <= _LEAST_OVERLAP * sizes[0]:
            raise InputError(
                "The orbitals are linearly dependent in this basis; give independent occupied "
                "orbitals of the same molecule."
            )
        out[:, : block.shape[1]] = left @ right
    return u
