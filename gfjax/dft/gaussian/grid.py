"""From PySCF's grid to a `Quadrature`: compact blocks, screened functions and their values."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.linalg
import scipy.spatial
from jaxtyping import Bool, Float, Int
from pyscf import gto, lib

from gfjax._support.buffers import adopt, round_up, zeros
from gfjax.dft.gaussian.quadrature import CartesianBasis, Quadrature, RecomputedStream, StoredStream

STREAMS = 4
BLOCK = 320  # points: few enough to stay in cache, enough for XLA to share a product among cores
_NEGLIGIBLE = 1e-10  # bound on the L² norm, over a block, of a function that is left out
_WIDTH_MULTIPLE = 8
_UNSCREENED = 64  # up to so many functions, shapes that ignore the geometry are worth more
_BLOCKS_AT_A_TIME = 6


def build_quadrature(
    mol: gto.Mole,
    coords: Float[np.ndarray, "points 3"],
    weights: Float[np.ndarray, " points"],
    gradient: bool,
    budget: float,
) -> Quadrature:
    """Streams are stored while `budget` bytes last, widest first; the rest are recomputed."""
    points, weights = _compact_blocks(coords, weights, sort=mol.nao_nr() > _UNSCREENED)
    reaches = _reaching_shells(mol, points, weights)
    by_function = np.repeat(reaches, np.diff(mol.ao_loc_nr()), axis=1)
    streams = np.argsort(-by_function.sum(axis=1), kind="stable").reshape(STREAMS, -1)
    stored: list[StoredStream] = []
    recomputed: list[RecomputedStream] = []
    for blocks in streams:
        functions, is_real = _padded_lists(by_function[blocks])
        budget -= 8 * functions.size * BLOCK * (4 if gradient else 1)
        if budget >= 0:
            stored.append(_stored_stream(mol, points[blocks], functions, is_real, gradient))
        else:
            by_cartesian = np.repeat(reaches[blocks], np.diff(mol.ao_loc_nr(cart=True)), axis=1)
            cartesians, is_real = _padded_lists(by_cartesian)
            recomputed.append(RecomputedStream(adopt(cartesians), adopt(is_real.astype(float))))
    basis = _cartesian_basis(mol) if recomputed else None
    arrays = (weights[streams.T], points[streams.T].transpose(0, 3, 1, 2).copy())
    return Quadrature(*map(adopt, arrays), tuple(stored), tuple(recomputed), basis)


def _compact_blocks(
    coords: Float[np.ndarray, "points 3"], weights: Float[np.ndarray, " points"], sort: bool
) -> tuple[Float[np.ndarray, "blocks block 3"], Float[np.ndarray, "blocks block"]]:
    """Pad with points of zero weight, then halve along the longest side down to single blocks."""
    missing = round_up(len(weights), STREAMS * BLOCK) - len(weights)
    table = np.zeros((4, len(weights) + missing))
    table[:3] = np.pad(coords.T, ((0, 0), (0, missing)), "edge")
    table[3, : len(weights)] = weights
    pending = [(0, table.shape[1] // BLOCK)] if sort else []  # only screening gains by it
    while pending:
        start, stop = pending.pop()
        if stop - start > 1:
            part, half = table[:, start * BLOCK : stop * BLOCK], (stop - start) // 2
            longest = np.argmax(part[:3].max(axis=1) - part[:3].min(axis=1))
            part[:] = part.take(np.argpartition(part[longest], half * BLOCK), axis=1)
            pending += [(start, start + half), (start + half, stop)]
    return table[:3].T.reshape(-1, BLOCK, 3), table[3].reshape(-1, BLOCK)


def _reaching_shells(
    mol: gto.Mole,
    points: Float[np.ndarray, "blocks block 3"],
    weights: Float[np.ndarray, "blocks block"],
) -> Bool[np.ndarray, "blocks shells"]:
    reaches = np.ones((len(points), mol.nbas), bool)
    if mol.nao_nr() <= _UNSCREENED:
        return reaches
    atoms = mol.atom_coords()
    nearest = np.array([scipy.spatial.distance.cdist(atoms, block).min(axis=1) for block in points])
    root_volume = np.sqrt(np.abs(weights).sum(axis=1))
    for shell in range(mol.nbas):
        r, momentum = nearest[:, mol.bas_atom(shell)], mol.bas_angular(shell)
        contractions = np.abs(mol._libcint_ctr_coeff(shell)).max(axis=1)
        radial = np.exp(-np.outer(r**2, mol.bas_exp(shell))) @ contractions
        reaches[:, shell] = root_volume * radial * np.maximum(r, 1) ** momentum > _NEGLIGIBLE
    return reaches


def _padded_lists(
    chosen: Bool[np.ndarray, "blocks functions"],
) -> tuple[Int[np.ndarray, "blocks width"], Bool[np.ndarray, "blocks width"]]:
    """The indices chosen in each row, padded to one width, and which are not padding."""
    width = round_up(max(chosen.sum(axis=1).max(), 1), _WIDTH_MULTIPLE)
    indices = np.argsort(~chosen, axis=1, kind="stable")[:, :width]
    return indices.astype(np.int32), np.take_along_axis(chosen, indices, axis=1)


def _stored_stream(
    mol: gto.Mole,
    points: Float[np.ndarray, "blocks block 3"],
    functions: Int[np.ndarray, "blocks width"],
    is_real: Bool[np.ndarray, "blocks width"],
    gradient: bool,
) -> StoredStream:
    components = 4 if gradient else 1
    name = f"GTOval_{'cart' if mol.cart else 'sph'}_deriv{int(gradient)}"
    values, slopes = (zeros(len(points), n, functions.shape[1], BLOCK) for n in (1, components - 1))
    # Row (component, function, block) of PySCF's output goes to [block, component, function].
    rows = functions[:, None] + mol.nao_nr() * np.arange(components)[:, None]

    def fill(starts: range) -> None:
        scratch = np.empty(components * mol.nao_nr() * _BLOCKS_AT_A_TIME * BLOCK)
        with lib.with_omp_threads(1):
            for start in starts:
                blocks = slice(start, start + _BLOCKS_AT_A_TIME)
                count = len(points[blocks])
                mol.eval_gto(name, points[blocks].reshape(-1, 3), out=scratch)
                wanted = rows[blocks] * count + np.arange(count)[:, None, None]
                for out, part in ((values[blocks], wanted[:, :1]), (slopes[blocks], wanted[:, 1:])):
                    scratch.reshape(-1, BLOCK).take(part, axis=0, out=out, mode="clip")
                    out.swapaxes(1, 2)[~is_real[blocks]] = 0

    # Threads of our own, because copying and first touching the memory cost more than PySCF's part.
    starts, threads = range(0, len(points), _BLOCKS_AT_A_TIME), lib.num_threads()
    share = -(-len(starts) // threads)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, (starts[i : i + share] for i in range(0, len(starts), share))))
    return StoredStream(adopt(functions), adopt(values[:, 0]), adopt(slopes) if gradient else None)


def _cartesian_basis(mol: gto.Mole) -> CartesianBasis:
    most = max(mol.bas_nprim(shell) for shell in range(mol.nbas))
    rows, to_basis = [], []
    for shell in range(mol.nbas):
        momentum, padding = mol.bas_angular(shell), (0, most - mol.bas_nprim(shell))
        powers = [
            (a, b, momentum - a - b)
            for a in range(momentum, -1, -1)
            for b in range(momentum - a, -1, -1)
        ]
        # libcint gives s and p functions their spherical norm even in a Cartesian basis.
        stays_cartesian = mol.cart and momentum > 1
        exponents = np.pad(mol.bas_exp(shell), padding)
        for contraction in mol._libcint_ctr_coeff(shell).T:
            contraction = np.pad(contraction, padding)
            rows += [(mol.bas_coord(shell), power, exponents, contraction) for power in powers]
            to_basis.append(np.eye(len(powers)) if stays_cartesian else gto.cart2sph(momentum))
    columns = (adopt(np.array(column)) for column in zip(*rows, strict=True))
    centres, powers_table, exponent_table, contractions = columns
    max_power = int(max(mol.bas_angular(shell) for shell in range(mol.nbas)))
    transform = adopt(scipy.linalg.block_diag(*to_basis))
    return CartesianBasis(centres, powers_table, exponent_table, contractions, transform, max_power)
