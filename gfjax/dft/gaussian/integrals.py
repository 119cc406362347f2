"""Two-electron integrals from PySCF, laid out for `repulsion`, and their uses in NumPy."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float
from pyscf import ao2mo, df, gto, lib

from gfjax._support.buffers import adopt, round_up, zeros
from gfjax.dft.gaussian.repulsion import (
    ExactRepulsion,
    FittedCoulomb,
    FittedCoulombExchange,
    Pairs,
    Repulsion,
)

_CHUNK = 4_000_000  # integrals computed at a time
_NEGLIGIBLE = 1e-13  # a pair whose three-centre integrals are all below this is dropped
_PAIR_MULTIPLE = 512  # so that nearby geometries share one compiled program

# The positions of some pairs in the packed lower triangle, and their fitted factors
Chunk = tuple[np.ndarray, Float[np.ndarray, "pairs fit"]]


def repulsion_bytes(functions: int, fit: int | None, hybrid: bool) -> float:
    pairs = functions * (functions + 1) / 2
    if fit is None:
        return 8 * pairs**2 * (2 if hybrid else 1)
    return 8 * fit * (functions**2 if hybrid else pairs)


def build_repulsion(
    mf: Any, auxmol: gto.Mole | None, hybrid: bool, *, omega: float = 0.0
) -> Repulsion:
    """Integrals of 1/r, or as in PySCF of erf(ωr)/r if ω > 0 and of erfc(|ω|r)/r if ω < 0.

    A fit takes the same operator as its metric. Integrals that `mf` holds are used as they are.
    """
    mol = _with_range(mf.mol, omega)
    functions = mol.nao_nr()
    rows, columns = np.tril_indices(functions)
    if auxmol is None:
        return _exact(mol, None if omega else mf._eri, rows, columns, hybrid)
    if omega or mf.with_df._cderi is None:
        fit, chunks = _fitted_chunks(mol, _with_range(auxmol, omega))
    else:
        factors = np.concatenate([block.copy() for block in mf.with_df.loop()])
        fit, chunks = len(factors), iter([(np.arange(len(rows)), factors.T)])
    if hybrid:
        unpacked = zeros(functions, fit, functions)
        for kept, factors in chunks:
            unpacked[rows[kept], :, columns[kept]] = unpacked[columns[kept], :, rows[kept]] = (
                factors
            )
        return FittedCoulombExchange(adopt(unpacked))
    packed, positions, end = zeros(len(rows), fit), [], 0  # rows never written cost no memory
    for kept, factors in chunks:
        packed[end : end + len(kept)] = factors
        positions.append(kept)
        end += len(kept)
    kept, size = np.concatenate(positions), min(round_up(end, _PAIR_MULTIPLE), len(rows))
    return FittedCoulomb(_pairs(rows[kept], columns[kept], size), adopt(packed[:size]))


def mean_field(
    repulsion: Repulsion, c: Float[np.ndarray, "functions k"], exchange: float
) -> Float[np.ndarray, "functions functions"]:
    """J - exchange K/2 for the total density C Cᵀ, in NumPy, so that it needs no compilation."""
    density, functions = c @ c.T, len(c)
    if isinstance(repulsion, FittedCoulombExchange):
        factors = np.asarray(repulsion.factors)
        half = (factors.reshape(-1, functions) @ c).reshape(functions, -1, c.shape[1])
        coulomb = np.einsum("mpk,mk->p", half, c) @ factors
        half = half.reshape(functions, -1)
        return coulomb - exchange / 2 * half @ half.T
    rows, columns, weights = map(np.asarray, jax.tree.leaves(repulsion.pairs))
    packed = weights * density[rows, columns]
    if isinstance(repulsion, FittedCoulomb):
        factors = np.asarray(repulsion.factors)
        potential = factors @ (packed @ factors)
    else:
        potential = np.asarray(repulsion.coulomb) @ packed
        if repulsion.exchange is not None:
            potential -= exchange / 2 * (np.asarray(repulsion.exchange) @ packed)
    matrix, real = np.zeros_like(density), weights > 0
    matrix[rows[real], columns[real]] = matrix[columns[real], rows[real]] = potential[real]
    return matrix


def pair_factors(
    repulsion: FittedCoulomb | FittedCoulombExchange,
    left: Float[np.ndarray, "functions a"],
    right: Float[np.ndarray, "functions i"],
) -> Float[np.ndarray, "fit a i"]:
    """The fitted factors of the products of two sets of orbitals."""
    factors, functions = np.asarray(repulsion.factors), len(left)
    if isinstance(repulsion, FittedCoulombExchange):
        half = (factors.reshape(-1, functions) @ right).reshape(functions, -1)
        return (left.T @ half).reshape(left.shape[1], -1, right.shape[1]).transpose(1, 0, 2)
    rows, columns, weights = map(np.asarray, jax.tree.leaves(repulsion.pairs))
    position, real = np.full((functions, functions), -1), np.flatnonzero(weights)
    position[rows[real], columns[real]] = position[columns[real], rows[real]] = real
    half = np.empty((functions, right.shape[1], factors.shape[1]))
    for row, out in zip(position, half, strict=True):
        np.matmul(right[row >= 0].T, factors[row[row >= 0]], out=out)
    both = left.T @ half.reshape(functions, -1)
    return both.reshape(left.shape[1], right.shape[1], -1).transpose(2, 0, 1)


def _pairs(rows: np.ndarray, columns: np.ndarray, size: int) -> Pairs:
    arrays = (rows.astype(np.int32), columns.astype(np.int32), np.where(rows == columns, 1.0, 2.0))
    return Pairs(*(adopt(np.pad(array, (0, size - len(rows)))) for array in arrays))


def _with_range(mol: gto.Mole, omega: float) -> gto.Mole:
    if not omega:
        return mol
    ranged = mol.copy(deep=False)
    ranged._env = mol._env.copy()
    ranged.omega = omega
    return ranged


def _exact(
    mol: gto.Mole, held: np.ndarray | None, rows: np.ndarray, columns: np.ndarray, hybrid: bool
) -> ExactRepulsion:
    size = len(rows)
    coulomb, exchange = zeros(size, size), None
    if held is None:
        lib.unpack_tril(mol.intor("int2e", aosym="s8"), out=coulomb)
    else:
        coulomb[:] = ao2mo.restore(4, held, mol.nao_nr()).reshape(size, size)
    if hybrid:
        position = np.empty((mol.nao_nr(),) * 2, int)
        position[rows, columns] = position[columns, rows] = np.arange(size)
        exchange = zeros(size, size)
        for mu in range(len(position)):
            block = coulomb[position[mu]][:, position[: mu + 1]]  # (μλ|νσ) at [λ, ν, σ]
            both = block[rows, :, columns] + block[columns, :, rows]
            exchange[position[mu, : mu + 1]] = both.T / 2
    pairs = _pairs(rows, columns, size)
    return ExactRepulsion(pairs, adopt(coulomb), None if exchange is None else adopt(exchange))


def _fitted_chunks(mol: gto.Mole, auxmol: gto.Mole) -> tuple[int, Iterator[Chunk]]:
    """The number of fitting functions, and B = (μν|P) V^(-1/2) a few shells at a time."""
    metric = auxmol.intor("int2c2e", hermi=1)
    try:
        lower, whiten = scipy.linalg.cholesky(metric, lower=True), None
    except scipy.linalg.LinAlgError:  # PySCF drops the same directions
        values, vectors = np.linalg.eigh(metric)
        independent = values > df.incore.LINEAR_DEP_THR
        lower, whiten = None, vectors[:, independent] / np.sqrt(values[independent])
    offsets = mol.ao_loc_nr().astype(int)
    first_pair = offsets * (offsets + 1) // 2
    starts = np.flatnonzero(np.diff(first_pair[:-1] * len(metric) // _CHUNK, prepend=-1))

    def chunks() -> Iterator[Chunk]:
        for start, stop in zip(starts, [*starts[1:], mol.nbas], strict=True):
            shells = (start, stop, 0, stop, 0, auxmol.nbas)
            integrals = df.incore.aux_e2(mol, auxmol, aosym="s2ij", shls_slice=shells)
            kept = np.flatnonzero(np.abs(integrals).max(axis=1) > _NEGLIGIBLE)
            integrals = integrals[kept]
            if whiten is None:
                factors = scipy.linalg.solve_triangular(
                    lower, integrals.T, lower=True, overwrite_b=True, check_finite=False
                ).T
            else:
                factors = integrals @ whiten
            yield first_pair[start] + kept, factors

    return len(metric) if whiten is None else whiten.shape[1], chunks()
