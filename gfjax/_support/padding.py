"""Trailing zeros that give different problems one shape."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from gfjax._support.buffers import adopt, zeros
from gfjax._support.trees import is_traced

Tree = TypeVar("Tree")
Shape = tuple[int, ...]


def structure(tree: Any) -> Any:
    """All that a compiled program depends on, but the shapes."""
    leaves, skeleton = jax.tree.flatten(tree)
    return skeleton, [leaf.dtype if eqx.is_array(leaf) else (leaf,) for leaf in leaves]


def arrays(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def with_arrays(tree: Tree, new: Sequence[Any]) -> Tree:
    remaining = iter(new)
    return jax.tree.map(lambda leaf: next(remaining) if eqx.is_array(leaf) else leaf, tree)


def shapes(tree: Any) -> list[Shape]:
    return [array.shape for array in arrays(tree)]


def common_shapes(trees: Sequence[Any]) -> list[Shape]:
    """The least shape of each leaf that holds it in every tree. A missing spin axis is added."""

    def common(given: Sequence[Shape]) -> Shape:
        rank = max(map(len, given))
        return tuple(map(max, zip(*(_at_rank(shape, rank) for shape in given), strict=True)))

    return [common(given) for given in zip(*map(shapes, trees), strict=True)]


def size_in_bytes(tree: Any, padded: Sequence[Shape]) -> int:
    pairs = zip(arrays(tree), padded, strict=True)
    return sum(array.dtype.itemsize * math.prod(shape) for array, shape in pairs)


def padded_stack(members: Sequence[Array], shape: Shape) -> Array:
    """The members along a new first axis, each in the leading corner of `shape`."""
    if is_traced(members):
        corners = [x.reshape(_at_rank(x.shape, len(shape))) for x in members]
        blank = jnp.zeros(shape, members[0].dtype)
        return jnp.stack([blank.at[corner(x.shape)].set(x) for x in corners])
    buffer = _buffer((len(members), *shape), members[0].dtype)
    for index, x in enumerate(members):
        buffer[index : index + 1][corner(_at_rank(x.shape, buffer.ndim))] = np.asarray(x)
    return adopt(buffer)


def padded(array: Array, shape: Shape) -> Array:
    if array.shape == shape:
        return array
    buffer = _buffer(shape, array.dtype)
    buffer[corner(_at_rank(array.shape, len(shape)))] = np.asarray(array)
    return adopt(buffer)


def padded_to(tree: Tree, new: Sequence[Shape]) -> Tree:
    if list(new) == shapes(tree):
        return tree
    return with_arrays(tree, list(map(padded, arrays(tree), new)))


def corner(shape: Shape) -> tuple[slice, ...]:
    return tuple(slice(size) for size in shape)


def _at_rank(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def _buffer(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape)
    words = -(-size * np.dtype(dtype).itemsize // 8)
    return zeros(words).view(dtype)[:size].reshape(shape)
