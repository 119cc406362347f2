"""Two-electron integrals from PySCF, laid out for `repulsion`, and their uses in NumPy."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.spatial
from jaxtyping import Bool, Float, Int
from pyscf import ao2mo, df, gto, lib

from gfjax._support.buffers import adopt, round_up, zeros
from gfjax.dft.gaussian.repulsion import (
    ExactRepulsion,
    FittedCoulomb,
    FittedCoulombExchange,
    Pairs,
    Repulsion,
    exchange_block,
)
from gfjax.dft.gaussian.shapes import shapes_are_fixed

Fitted = FittedCoulomb | FittedCoulombExchange

_CHUNK = 250_000  # integrals computed at a time, or those of one shell if they are more
_COLUMNS = 128  # fitting functions transformed at a time
_MOST_THREADS = 8  # of our own, since each needs memory to work in
_NEGLIGIBLE = 1e-11  # a pair of functions whose overlap cannot exceed this is dropped
_UNSCREENED = 100  # up to so many functions, shapes that ignore the geometry are worth more
_PAIR_MULTIPLE = 512  # so that nearby geometries share one compiled program


def integral_bytes(mol: gto.Mole, auxmol: gto.Mole | None, hybrid: bool) -> float:
    """What the result of `build_repulsion` holds."""
    if auxmol is None:
        return 8.0 * _triangle(mol) ** 2 * (2 if hybrid else 1)
    return 8.0 * int(auxmol.nao_nr()) * np.count_nonzero(_overlapping_pairs(mol))


def working_bytes(mol: gto.Mole, auxmol: gto.Mole | None, hybrid: bool) -> float:
    """The most that is needed beside it, while it is built, makes a guess or gives a gradient."""
    functions = int(mol.nao_nr())
    if auxmol is None:  # PySCF's integrals, while they are unpacked
        return 4.0 * _triangle(mol) ** 2
    fit, orbitals = int(auxmol.nao_nr()), min(mol.nelectron, functions)
    chunk = _CHUNK + int(np.diff(mol.ao_loc_nr()).max()) * functions * fit
    building = 3 * fit**2 + _threads() * 2 * chunk
    transforming = _threads() * 2 * functions * orbitals * min(_COLUMNS, fit)
    unpacking = hybrid * 3 * functions**2 * min(exchange_block(functions), fit)
    return 8.0 * max(building, transforming, unpacking)


def build_repulsion(
    mf: Any, auxmol: gto.Mole | None, hybrid: bool, *, omega: float = 0.0
) -> Repulsion:
    """Integrals of 1/r, or as in PySCF of erf(ωr)/r if ω > 0 and of erfc(|ω|r)/r if ω < 0.

    A fit takes the same operator as its metric. Integrals that `mf` holds are used as they are.
    """
    mol = with_range(mf.mol, omega)
    rows, columns = np.tril_indices(mol.nao_nr())
    if auxmol is None:
        return _exact(mol, None if omega else mf._eri, rows, columns, hybrid)
    if omega or mf.with_df._cderi is None:
        kept = _overlapping_pairs(mol)
        rows, columns = rows[kept], columns[kept]
        factors = _fitted_factors(mol, with_range(auxmol, omega), kept)
    else:
        factors, start = zeros(len(rows), mf.with_df.get_naoaux()), 0
        for block in mf.with_df.loop():
            factors[:, start : start + len(block)] = block.T
            start += len(block)
    pairs = _pairs(rows, columns, len(factors))
    if hybrid:
        return FittedCoulombExchange(pairs, adopt(factors), adopt(_places(pairs, mol.nao_nr())))
    return FittedCoulomb(pairs, adopt(factors))


def mean_field(
    repulsion: Repulsion, c: Float[np.ndarray, "functions k"], exchange: float
) -> Float[np.ndarray, "functions functions"]:
    """J - exchange K/2 for the total density C Cᵀ, in NumPy, so that it needs no compilation."""
    rows, columns, weights = map(np.asarray, jax.tree.leaves(repulsion.pairs))
    packed = weights * (c @ c.T)[rows, columns]
    if isinstance(repulsion, ExactRepulsion):
        potential = np.asarray(repulsion.coulomb) @ packed
        if exchange and repulsion.exchange is not None:
            potential -= exchange / 2 * (np.asarray(repulsion.exchange) @ packed)
    else:
        factors = np.asarray(repulsion.factors)
        potential = factors @ (packed @ factors)
    matrix = np.append(0.0, potential)[_places(repulsion.pairs, len(c))]
    if exchange and isinstance(repulsion, FittedCoulombExchange):
        for part in _half_transformed(repulsion, c, lambda half, _: half @ half.T):
            matrix -= exchange / 2 * part
    return matrix


def pair_factors(
    repulsion: Fitted,
    left: Float[np.ndarray, "functions a"],
    right: Float[np.ndarray, "functions i"],
    out: Float[np.ndarray, "fit a i"] | None = None,
) -> Float[np.ndarray, "fit a i"]:
    """The fitted factors of the products of two sets of orbitals."""
    shape = (left.shape[1], right.shape[1])
    result = zeros(repulsion.factors.shape[1], *shape) if out is None else out

    def finish(half: np.ndarray, chosen: slice) -> None:
        both = (left.T @ half).reshape(*shape, len(result[chosen]))
        for a, matrix in enumerate(both):  # a transposition in pieces that fit the cache
            result[chosen, a] = matrix.T

    list(_half_transformed(repulsion, right, finish))
    return result


def _half_transformed(
    repulsion: Fitted,
    c: Float[np.ndarray, "functions k"],
    use: Callable[[Float[np.ndarray, "functions k*columns"], slice], Any],
) -> Iterator[Any]:
    """What `use` makes of Σ_ν B_μν,P C_νk, for each of some slices of the fitting functions."""
    factors = np.asarray(repulsion.factors)
    partners = [(c[row > 0].T, row[row > 0] - 1) for row in _places(repulsion.pairs, len(c))]

    def transform(start: int) -> Any:
        chosen = slice(start, start + _COLUMNS)
        block = factors[:, chosen]
        half = np.empty((*c.shape, block.shape[1]))
        for (coefficients, places), row in zip(partners, half, strict=True):
            np.matmul(coefficients, block[places], out=row)
        return use(half.reshape(len(c), -1), chosen)

    return _in_threads(transform, range(0, factors.shape[1], _COLUMNS))


def _triangle(mol: gto.Mole) -> int:
    return math.comb(int(mol.nao_nr()) + 1, 2)


def _threads() -> int:
    return min(lib.num_threads(), _MOST_THREADS)


def _in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Threads of our own share out the copying and the products, as well as PySCF's part."""
    threads = min(_threads(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    share = lib.num_threads() // threads
    with ThreadPoolExecutor(threads, initializer=lib.num_threads, initargs=(share,)) as pool:
        yield from pool.map(function, items)


def _places(pairs: Pairs, functions: int) -> Int[np.ndarray, "functions functions"]:
    rows, columns, weights = map(np.asarray, jax.tree.leaves(pairs))
    places, real = np.zeros((functions, functions), np.int32), np.flatnonzero(weights)
    places[rows[real], columns[real]] = places[columns[real], rows[real]] = real + 1
    return places


def _pairs(rows: np.ndarray, columns: np.ndarray, size: int) -> Pairs:
    arrays = (rows.astype(np.int32), columns.astype(np.int32), np.where(rows == columns, 1.0, 2.0))
    return Pairs(*(adopt(np.pad(array, (0, size - len(rows)))) for array in arrays))


def with_range(mol: gto.Mole, omega: float) -> gto.Mole:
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


def _ignores_geometry(mol: gto.Mole) -> bool:
    return mol.nao_nr() <= _UNSCREENED or shapes_are_fixed()


def _overlapping_pairs(mol: gto.Mole) -> Bool[np.ndarray, " triangle"]:
    """Which pairs μ ≥ ν are kept, by the overlap of their shells' most diffuse Gaussians."""
    rows, columns = np.tril_indices(mol.nao_nr())
    if _ignores_geometry(mol):
        return np.ones(len(rows), bool)
    shells = range(mol.nbas)
    a = np.array([mol.bas_exp(shell).min() for shell in shells])[:, None]
    momenta = np.array([mol.bas_angular(shell) for shell in shells])[:, None]
    centres = np.array([mol.bas_coord(shell) for shell in shells])
    distance = scipy.spatial.distance.cdist(centres, centres)
    angular = (
        1 + 2 * np.sqrt(a) * distance * a.T / (a + a.T)
    ) ** momenta  # at the product's centre
    bound = angular * angular.T * np.exp(-a * a.T / (a + a.T) * distance**2)
    shell_of = np.repeat(shells, np.diff(mol.ao_loc_nr()))
    return bound[shell_of[rows], shell_of[columns]] > _NEGLIGIBLE


def _whitener(mol: gto.Mole, auxmol: gto.Mole) -> tuple[Float[np.ndarray, "fit kept"], bool]:
    """W with Wᵀ V W = I for the metric V, and whether it is upper triangular."""
    metric = auxmol.intor("int2c2e", hermi=1)
    try:
        return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(metric, lower=True), 1)[0].T, True
    except scipy.linalg.LinAlgError:  # PySCF drops the same directions
        values, vectors = np.linalg.eigh(metric)
        independent = values > df.incore.LINEAR_DEP_THR
        whitener = vectors[:, independent] / np.sqrt(values[independent])
        padding = int(np.sum(~independent)) if _ignores_geometry(mol) else 0
        return np.pad(whitener, ((0, 0), (0, padding))), False


def _fitted_factors(
    mol: gto.Mole, auxmol: gto.Mole, kept: Bool[np.ndarray, " triangle"]
) -> Float[np.ndarray, "pairs fit"]:
    """B = (μν|P) W for the pairs kept, a few shells at a time. Rows of zeros may follow."""
    whitener, is_triangular = _whitener(mol, auxmol)
    fit, independent = whitener.shape
    ends = np.append(0, np.cumsum(kept))
    factors = zeros(min(round_up(int(ends[-1]), _PAIR_MULTIPLE), len(kept)), independent)
    offsets = mol.ao_loc_nr().astype(int)
    first_pair = offsets * (offsets + 1) // 2
    starts = np.flatnonzero(np.diff(first_pair[:-1] * fit // _CHUNK, prepend=-1))
    name = mol._add_suffix("int3c2e")
    tables = gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env)
    shared = gto.moleintor.make_cintopt(*tables, name)

    def fill(shells: tuple[int, int]) -> None:
        start, stop = shells
        chosen = (start, stop, 0, stop, 0, auxmol.nbas)
        integrals = df.incore.aux_e2(mol, auxmol, aosym="s2ij", cintopt=shared, shls_slice=chosen)
        first, last = first_pair[start], first_pair[stop]
        if not kept[first:last].all():
            integrals = integrals.T.compress(kept[first:last], axis=1).T
        out = factors[ends[first] : ends[last]]
        for column in range(0, independent, _COLUMNS):
            panel = slice(column, column + _COLUMNS)
            nonzero = slice(panel.stop if is_triangular else None)
            np.matmul(integrals[:, nonzero], whitener[nonzero, panel], out=out[:, panel])

    list(_in_threads(fill, list(zip(starts, [*starts[1:], mol.nbas], strict=True))))
    return factors
