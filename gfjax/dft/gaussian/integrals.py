"""Two-electron integrals from PySCF, laid out for `repulsion`, and their uses in NumPy."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.spatial
from jaxtyping import Bool, Float, Int
from pyscf import ao2mo, df, gto, lib

from gfjax._support.buffers import adopt, round_up, zeros
from gfjax._support.devices import ALONE, Share
from gfjax.dft.gaussian.repulsion import (
    ExactRepulsion,
    FittedCoulomb,
    FittedCoulombExchange,
    Pairs,
    Repulsion,
    exchange_block,
)
from gfjax.dft.gaussian.shapes import shapes_are_fixed
from gfjax.dft.gaussian.threads import in_threads, thread_count

Fitted = FittedCoulomb | FittedCoulombExchange

ROW_MULTIPLE = 48  # so that most numbers of devices can adopt equal shares of the rows, uncopied
_CHUNK = 250_000  # integrals computed at a time, or those of one shell if they are more
_PANEL = 128  # fitting functions whitened at a time
_NEGLIGIBLE = 1e-11  # a pair of functions whose overlap cannot exceed this is dropped
_UNSCREENED = 100  # up to so many functions, shapes that ignore the geometry are worth more
_PAIR_MULTIPLE = 512  # so that nearby geometries share one compiled program


def integral_bytes(mol: gto.Mole, auxmol: gto.Mole | None, hybrid: bool) -> float:
    """What the result of `build_repulsion` holds."""
    if auxmol is None:
        return 8.0 * _triangle(mol) ** 2 * (2 if hybrid else 1)
    return (
        8.0
        * round_up(int(auxmol.nao_nr()), ROW_MULTIPLE)
        * np.count_nonzero(_overlapping_pairs(mol))
    )


def working_bytes(mol: gto.Mole, auxmol: gto.Mole | None, hybrid: bool) -> float:
    """The most that is needed beside it, while it is built, makes a guess or gives a gradient."""
    functions = int(mol.nao_nr())
    if auxmol is None:  # PySCF's integrals, while they are unpacked
        return 4.0 * _triangle(mol) ** 2
    fit, orbitals = int(auxmol.nao_nr()), min(mol.nelectron, functions)
    chunk = _CHUNK + int(np.diff(mol.ao_loc_nr()).max()) * functions * fit
    building = 3 * fit**2 + thread_count() * 2 * chunk
    transforming = (
        thread_count() * 2 * functions * (functions + orbitals) * _rows_at_a_time(functions)
    )
    unpacking = hybrid * 3 * functions**2 * min(exchange_block(functions), fit)
    return 8.0 * max(building, transforming, unpacking)


def build_repulsion(
    mf: Any, auxmol: gto.Mole | None, hybrid: bool, *, omega: float = 0.0, share: Share = ALONE
) -> Repulsion:
    """Integrals of 1/r, or as in PySCF of erf(ωr)/r if ω > 0 and of erfc(|ω|r)/r if ω < 0.

    A fit takes the same operator as its metric. Integrals that `mf` holds are used as they are.
    Of fitted factors, only the rows of this process's `share` are made.
    """
    mol = with_range(mf.mol, omega)
    rows, columns = np.tril_indices(mol.nao_nr())
    if auxmol is None:
        return _exact(mol, None if omega else mf._eri, rows, columns, hybrid)
    if omega or mf.with_df._cderi is None:
        kept = _overlapping_pairs(mol)
        rows, columns = rows[kept], columns[kept]
        factors = _fitted_factors(mol, with_range(auxmol, omega), kept, share)
    else:
        factors, start = zeros(round_up(mf.with_df.get_naoaux(), ROW_MULTIPLE), len(rows)), 0
        for block in mf.with_df.loop():
            factors[start : start + len(block)] = block
            start += len(block)
    pairs = _pairs(rows, columns, factors.shape[1])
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
        potential = (factors @ packed) @ factors
    matrix = np.append(0.0, potential)[_places(repulsion.pairs, len(c))]
    if exchange and isinstance(repulsion, FittedCoulombExchange):
        for part in _half_transformed(repulsion, c, lambda half, _: half.T @ half):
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
    result = zeros(len(repulsion.factors), *shape) if out is None else out

    def finish(half: np.ndarray, chosen: slice) -> None:
        result[chosen] = (half @ left).reshape(-1, *shape[::-1]).mT

    list(_half_transformed(repulsion, right, finish))
    return result


def _half_transformed(
    repulsion: Fitted,
    c: Float[np.ndarray, "functions k"],
    use: Callable[[Float[np.ndarray, "rows*k functions"], slice], Any],
) -> Iterator[Any]:
    """What `use` makes of Cᵀ B_P, for each of some slices of the fitting functions P."""
    factors, size = np.asarray(repulsion.factors), _rows_at_a_time(len(c))
    places, ct = _places(repulsion.pairs, len(c)), np.ascontiguousarray(c.T)
    is_screened = not places.all()

    def transform(start: int) -> Any:
        block = factors[chosen := slice(start, start + size)]
        block = np.pad(block, ((0, 0), (0, 1))) if is_screened else block  # a zero at place -1
        unpacked = block.take(places - 1, axis=1, mode="wrap")
        return use((ct @ unpacked).reshape(-1, len(c)), chosen)

    return in_threads(transform, range(0, len(factors), size))


def _rows_at_a_time(functions: int) -> int:
    return max(_CHUNK // functions**2, 1)


def _triangle(mol: gto.Mole) -> int:
    return math.comb(int(mol.nao_nr()) + 1, 2)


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
    shape = (round_up(size, ROW_MULTIPLE), size)
    coulomb, exchange = zeros(*shape), None
    if held is None:
        lib.unpack_tril(mol.intor("int2e", aosym="s8"), out=coulomb[:size])
    else:
        coulomb[:size] = ao2mo.restore(4, held, mol.nao_nr()).reshape(size, size)
    if hybrid:
        position = np.empty((mol.nao_nr(),) * 2, int)
        position[rows, columns] = position[columns, rows] = np.arange(size)
        exchange = zeros(*shape)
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


def _whitener(mol: gto.Mole, auxmol: gto.Mole) -> Float[np.ndarray, "fit kept"]:
    """W with Wᵀ V W = I for the metric V: upper triangular, if V has a Cholesky factor."""
    metric = auxmol.intor("int2c2e", hermi=1)
    try:
        return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(metric, lower=True), 1)[0].T
    except scipy.linalg.LinAlgError:  # PySCF drops the same directions
        values, vectors = np.linalg.eigh(metric)
        independent = values > df.incore.LINEAR_DEP_THR
        whitener = vectors[:, independent] / np.sqrt(values[independent])
        padding = int(np.sum(~independent)) if _ignores_geometry(mol) else 0
        return np.pad(whitener, ((0, 0), (0, padding)))


def _fitted_factors(
    mol: gto.Mole, auxmol: gto.Mole, kept: Bool[np.ndarray, " triangle"], share: Share
) -> Float[np.ndarray, "fit pairs"]:
    """B = Wᵀ (P|μν) for the pairs kept, a few shells at a time. Zeros may follow on each axis."""
    whitener = share.as_on_first(_whitener(mol, auxmol))
    is_triangular = not np.tril(whitener, -1).any()
    fit, own = len(whitener), share.rows(whitener.shape[1], 8 if share.mesh else ROW_MULTIPLE)
    whitener = np.ascontiguousarray(whitener[:, own].T)
    ends = np.append(0, np.cumsum(kept))
    factors = zeros(own.stop - own.start, min(round_up(int(ends[-1]), _PAIR_MULTIPLE), len(kept)))
    offsets = mol.ao_loc_nr().astype(int)
    first_pair = offsets * (offsets + 1) // 2
    starts = np.flatnonzero(np.diff(first_pair[:-1] * fit // _CHUNK, prepend=-1))
    name = mol._add_suffix("int3c2e")
    tables = gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env)
    shared = gto.moleintor.make_cintopt(*tables, name)

    def fill(shells: tuple[int, int]) -> None:
        start, stop = shells
        chosen = (start, stop, 0, stop, 0, auxmol.nbas)
        integrals = df.incore.aux_e2(mol, auxmol, aosym="s2ij", cintopt=shared, shls_slice=chosen).T
        first, last = first_pair[start], first_pair[stop]
        if not kept[first:last].all():
            integrals = integrals.compress(kept[first:last], axis=1)
        out = factors[: len(whitener), ends[first] : ends[last]]
        for row in range(0, len(whitener), _PANEL):
            panel = slice(row, row + _PANEL)
            nonzero = slice(own.start + panel.stop if is_triangular else None)
            np.matmul(whitener[panel, nonzero], integrals[nonzero], out=out[panel])

    list(in_threads(fill, list(zip(starts, [*starts[1:], mol.nbas], strict=True))))
    return factors
