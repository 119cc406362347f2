"""The shapes to which small problems in a Gaussian basis are padded."""

from typing import Any

import jax

from gfjax._support.buffers import round_up
from gfjax._support.padding import Shape
from gfjax.dft.gaussian.integrals import ROW_MULTIPLE

# Functions, orbitals of one spin, fitting functions and grid points. In def2-SVP, the classes reach
# to water, to N2 and methane, to methanol and CO2, and to ethane and SO2.
_CLASSES = (
    (24, 6, 144, 60_000),
    (36, 9, 192, 80_000),
    (48, 12, 240, 100_000),
    (64, 18, 336, 140_000),
)

Sizes = tuple[int | None, ...]  # of an array's last axes; None keeps an axis as it is


def class_shapes(problem: Any) -> list[list[Shape]]:
    """The shapes of the problem's arrays in each class that holds it, from the least class up."""
    leaves = jax.tree.leaves_with_path(problem)
    arrays = [(jax.tree_util.keystr(path), x.shape) for path, x in leaves]
    found: list[Any] = [[_padded(*x, table) for x in arrays] for table in _TABLES]
    return [shapes for shapes in found if None not in shapes]


def _padded(path: str, shape: Shape, table: dict[str, Sizes]) -> Shape | None:
    """None if it does not fit, or is not listed: its axes may be tied to ones that are."""
    if not shape or path.startswith((".functional", ".facts")):
        return shape
    sizes = next((sizes for end, sizes in table.items() if path.endswith(end)), None)
    if sizes is None:
        return None
    sizes = (None,) * (len(shape) - len(sizes)) + sizes
    padded = tuple(size or own for size, own in zip(sizes, shape, strict=True))
    return padded if all(a >= b for a, b in zip(padded, shape, strict=True)) else None


def _table(n: int, orbitals: int, fit: int, points: int) -> dict[str, Sizes]:
    """By the end of each array's path. A solvent's surface differs for each geometry."""
    pairs, shells, blocks = n * (n + 1) // 2, 3 * n // 5 + 2, points // 125
    names: dict[Sizes, str] = {
        (): ".nuclear_dipole .field .origin",
        (n, n): ".orthonormalizer .kinetic .external .position .matrix .places .states .to_basis",
        (n, orbitals): ".initial_orbitals .occupied .preconditioner.weights",
        (n, None): ".frontier .positions .centres",
        (n, None, None): ".forms",
        (pairs,): ".rows .columns .pairs.weights",
        (round_up(pairs, ROW_MULTIPLE), pairs): ".coulomb .exchange",
        (fit, pairs): ".factors",
        (fit, None, n, orbitals): ".response.pairs",
        (fit, fit): ".screening",
        (2**24, None): "['grids']",  # the length of an empty array
        # Blocks of the grid that are padding cost no time.
        (blocks, None): ".quadrature.weights .anchors .sizes",
        (blocks, None, None): ".points",
        (blocks, None, n + 4): ".primitives",
        (blocks, shells, None): ".sources",
        (blocks, shells, None, None): ".contractions",
        (blocks, n): ".functions .shells",
    }
    return {name: sizes for sizes, listed in names.items() for name in listed.split()}


_TABLES = [_table(*sizes) for sizes in _CLASSES]
