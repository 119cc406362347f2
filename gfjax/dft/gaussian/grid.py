"""From PySCF's grid to a `Quadrature`: compact blocks, and the lists of what reaches each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int
from pyscf import dft, gto

from gfjax._support.blocks import blocks_fit_cache
from gfjax._support.buffers import adopt, round_up
from gfjax._support.devices import ALONE, Share
from gfjax.dft.gaussian.harmonics import angular_products
from gfjax.dft.gaussian.quadrature import ProductBasis, Quadrature
from gfjax.dft.gaussian.shapes import shapes_are_fixed
from gfjax.dft.gaussian.threads import in_background

BLOCK = 128  # points on a CPU: a block stays in cache, and XLA leaves its operations on one core
_MOST_VALUES = 2**23  # functions times points in an accelerator's block, which then takes 1 GB
_NEGLIGIBLE = 1e-10  # bound on a block's share of a matrix element, for a Gaussian that is left out
_UNSCREENED = 64  # up to so many functions, shapes that ignore the geometry are worth more
_MULTIPLE = 8  # of a screened list's length, so that nearby geometries share a compiled program
_BLOCK_MULTIPLE = 32  # likewise of the number of blocks
# So that all light molecules in a double-zeta basis can share a compiled program
_LEAST_DEGREE, _LEAST_DEPTH = 2, 5
# A point is left out if its weight is below this over Z⁴, which bounds the energy per volume.
_NEGLIGIBLE_POINT = 1e-14

Points = Float[np.ndarray, "blocks 3 points"]
Weights = Float[np.ndarray, "blocks points"]


class _Shells(NamedTuple):
    """Radial functions Σₖ cₖ exp(-αₖ r²), which share their Gaussians. Zeros pad the cₖ."""

    atoms: Int[np.ndarray, " primitives"]
    exponents: Float[np.ndarray, " primitives"]
    momenta: Int[np.ndarray, " shells"]
    sources: Int[np.ndarray, "shells depth"]
    contractions: Float[np.ndarray, "shells depth"]


def build_quadrature(
    mol: gto.Mole, coords: Float[np.ndarray, "all 3"], weights: Float[np.ndarray, " all"]
) -> Quadrature:
    return jax.tree.map(adopt, _on_host(mol, coords, weights))


def start_quadrature(
    mol: gto.Mole, grids: dft.Grids, share: Share = ALONE
) -> Callable[[], Quadrature]:
    """Begin on PySCF's grid, built or not, in a second thread. Call the result to wait for it."""

    def work() -> Quadrature:
        built = grids.copy().build(sort_grids=False) if grids.coords is None else grids
        own = (np.array_split(x, share.count)[share.index] for x in (built.coords, built.weights))
        return _on_host(mol, *own)

    result = in_background(work)
    return lambda: jax.tree.map(adopt, result())


def quadrature_bytes(mol: gto.Mole, grids: dft.Grids) -> float:
    """About what a quadrature holds, with what it takes to build or use it."""
    if grids.coords is None:
        settings = (grids.atom_grid, grids.radi_method, grids.level, grids.prune)
        by_element = grids.gen_atomic_grids(mol, *settings)
        points = sum(len(by_element[mol.atom_symbol(atom)][1]) for atom in range(mol.natm))
    else:
        points = len(grids.coords)
    size, terms = _block_size(mol, points), _shells(mol).sources.size
    return 200.0 * points + 80.0 * terms * points / size + 128.0 * int(mol.nao_nr()) * size


def _on_host(
    mol: gto.Mole, coords: Float[np.ndarray, "all 3"], weights: Float[np.ndarray, " all"]
) -> Quadrature:
    """The quadrature, with NumPy's arrays for leaves."""
    shells, origin = _shells(mol), mol.atom_coords().mean(axis=0)
    nuclei = mol.atom_coords() - origin
    screen = mol.nao_nr() > _UNSCREENED and blocks_fit_cache() and not shapes_are_fixed()
    if screen:
        counts = np.abs(weights) > _NEGLIGIBLE_POINT / max(mol.atom_charges().max(), 1.0) ** 4
        counts[0] = True
        coords, weights = coords[counts], weights[counts]
    points, weights = _blocks(coords - origin, weights, _block_size(mol, len(weights)), screen)
    reaches = np.broadcast_to(shells.contractions != 0, (len(points), *shells.sources.shape))
    nearest = _nearest(nuclei, points)
    if screen:
        reaches = _reaching(shells, nearest, weights)
    basis, shell_of = _product_basis(mol, shells, nuclei, origin)

    # What reaches each block. The shells follow an empty one.
    has_shell = np.asarray(reaches.any(axis=2))
    has_primitive = np.zeros((len(points), len(shells.exponents)), bool)
    block, shell, term = np.nonzero(reaches)
    has_primitive[block, shells.sources[shell, term]] = True
    masks = (has_shell[:, shell_of], has_shell, has_primitive)
    sizes = np.stack([mask.sum(axis=1) for mask in masks], axis=1)
    sizes[:, 1] += sizes[:, 1] > 0
    (functions, is_function), (listed, is_shell), (primitives, _) = (
        _listed(mask, _MULTIPLE if screen else 1) for mask in masks
    )

    rows = np.arange(len(points))[:, None]
    is_term = reaches[rows, listed] & is_shell[:, :, None]
    sources = (np.cumsum(has_primitive, axis=1) - 1)[rows[:, None], shells.sources[listed]]
    slopes = -2 * shells.exponents[shells.sources] * shells.contractions
    contractions = np.stack([shells.contractions, slopes], axis=1)[listed] * is_term[:, :, None]
    table = np.column_stack([nuclei[shells.atoms], shells.exponents])
    arrays = (
        weights,
        points,
        nuclei[nearest.argmin(axis=1)],
        sizes.astype(np.int32),
        table[primitives].mT,
        np.insert(sources * is_term, 0, 0, axis=1).astype(np.int32),
        np.insert(contractions, 0, 0, axis=1),
        functions.astype(np.int32),
        (np.cumsum(has_shell, axis=1)[rows, shell_of[functions]] * is_function).astype(np.int32),
    )
    order = np.argsort(-sizes[:, 0], kind="stable")[: max(np.count_nonzero(sizes[:, 0]), 1)]
    padding = -len(order) % _BLOCK_MULTIPLE if screen else 0
    leaves: Any = (np.pad(x[order], [(0, padding)] + [(0, 0)] * (x.ndim - 1)) for x in arrays)
    return Quadrature(*leaves, basis)  # type: ignore[call-arg]


def _block_size(mol: gto.Mole, points: int) -> int:
    if blocks_fit_cache():
        return BLOCK
    blocks = -(-points * int(mol.nao_nr()) // _MOST_VALUES)
    return round_up(-(-points // blocks), BLOCK)


def _blocks(
    coords: Float[np.ndarray, "all 3"], weights: Float[np.ndarray, " all"], size: int, compact: bool
) -> tuple[Points, Weights]:
    """Pad with points of zero weight, then halve along the longest side down to single blocks."""
    table = np.zeros((4, round_up(len(weights), size)))
    table[:3] = coords[-1, :, None]
    table[:3, : len(weights)], table[3, : len(weights)] = coords.T, weights
    pending = [(0, table.shape[1] // size)] if compact else []
    while pending:
        start, stop = pending.pop()
        if stop - start > 1:
            part, half = table[:, start * size : stop * size], (stop - start) // 2
            longest = np.argmax(part[:3].max(axis=1) - part[:3].min(axis=1))
            part[:] = part.take(np.argpartition(part[longest], half * size), axis=1)
            pending += [(start, start + half), (start + half, stop)]
    return table[:3].reshape(3, -1, size).swapaxes(0, 1), table[3].reshape(-1, size)


def _shells(mol: gto.Mole) -> _Shells:
    places: dict[tuple[int, float], int] = {}
    momenta, terms = [], []
    for shell in range(mol.nbas):
        keys = [(mol.bas_atom(shell), exponent) for exponent in mol.bas_exp(shell)]
        for column in mol._libcint_ctr_coeff(shell).T:
            pairs = zip(keys, column, strict=True)
            terms.append([(places.setdefault(key, len(places)), c) for key, c in pairs if c])
            momenta.append(mol.bas_angular(shell))
    depth = max(_LEAST_DEPTH, *map(len, terms))
    table = np.array([row + [(0, 0.0)] * (depth - len(row)) for row in terms])
    atoms, exponents = map(np.array, zip(*places, strict=True))
    return _Shells(atoms, exponents, np.array(momenta), table[..., 0].astype(int), table[..., 1])


def _product_basis(
    mol: gto.Mole,
    shells: _Shells,
    nuclei: Float[np.ndarray, "atoms 3"],
    origin: Float[np.ndarray, "3"],
) -> tuple[ProductBasis, Int[np.ndarray, " functions"]]:
    """The basis, and the shell of each function."""
    normals, to_basis = zip(*(angular_products(n, mol.cart) for n in shells.momenta), strict=True)
    shell_of = np.repeat(np.arange(len(normals)), list(map(len, normals)))
    centres = nuclei[shells.atoms[shells.sources[shell_of, 0]]]
    forms = np.zeros((len(centres), max(shells.momenta.max(), _LEAST_DEGREE), 4))
    for row, centre, n in zip(forms, centres, (n for shell in normals for n in shell), strict=True):
        row[: len(n), :3], row[: len(n), 3] = n, -n @ centre - 1
    arrays: Any = (origin, centres, forms, scipy.linalg.block_diag(*to_basis))
    return ProductBasis(*arrays), shell_of


def _nearest(
    nuclei: Float[np.ndarray, "atoms 3"], points: Points
) -> Float[np.ndarray, "blocks atoms"]:
    """The least squared distance from each block to each nucleus."""
    squares = np.einsum("bkp,bkp->bp", points, points)[:, None]
    step = max(1, 2**16 // (len(nuclei) * points.shape[2]))  # blocks that fit the cache
    chunks = (slice(start, start + step) for start in range(0, len(points), step))
    least = [(squares[part] - 2 * nuclei @ points[part]).min(axis=2) for part in chunks]
    return np.maximum(np.concatenate(least) + np.sum(nuclei**2, axis=1), 0)


def _reaching(
    shells: _Shells, nearest: Float[np.ndarray, "blocks atoms"], weights: Weights
) -> Bool[np.ndarray, "blocks shells depth"]:
    """The terms whose overlap on a block with its largest function may not be negligible."""
    r2 = nearest[:, shells.atoms[shells.sources]]
    envelope = np.exp(-np.minimum(shells.exponents[shells.sources] * r2, 200))
    envelope *= np.abs(shells.contractions) * np.maximum(r2, 1) ** (shells.momenta[:, None] / 2)
    norms = np.sqrt(np.abs(weights).sum(axis=1))[:, None, None] * envelope  # bounds on L² norms
    return norms * np.minimum(norms.max(axis=(1, 2), keepdims=True), 1) > _NEGLIGIBLE


def _listed(
    chosen: Bool[np.ndarray, "blocks all"], multiple: int
) -> tuple[Int[np.ndarray, "blocks width"], Bool[np.ndarray, "blocks width"]]:
    """The indices chosen in each row, padded to one width, and which are not padding."""
    width = round_up(max(chosen.sum(axis=1).max(), 1), multiple)
    indices = np.argsort(~chosen, axis=1, kind="stable")[:, :width]
    return indices, np.take_along_axis(chosen, indices, axis=1)
