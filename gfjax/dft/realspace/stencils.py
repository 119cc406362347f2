"""Central differences at unit spacing, for values that are zero beyond their box."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float

WIDTH = 8  # points on each side; the order is twice this

_OFFSETS = range(1, WIDTH + 1)
_FIRST = [
    (-1) ** (k + 1) * math.comb(2 * WIDTH, WIDTH + k) / (k * math.comb(2 * WIDTH, WIDTH))
    for k in _OFFSETS
]
_SECOND = [2 * c / k for k, c in zip(_OFFSETS, _FIRST, strict=True)]

# A box with WIDTH more zeros on each of its six sides
Framed = Float[Array, "_x _y _z *columns"]
Box = Float[Array, "x y z *columns"]


def laplacian(values: Framed) -> Box:
    total = -6 * sum(_SECOND) * _shifted(values, 0, 0)
    for k, c in zip(_OFFSETS, _SECOND, strict=True):
        first, *rest = (_shifted(values, axis, by) for axis in range(3) for by in (k, -k))
        total += c * sum(rest, first)
    return _unmerged(total, values)


def slope(values: Framed, axis: int) -> Box:
    first, *rest = (
        c * (_shifted(values, axis, k) - _shifted(values, axis, -k))
        for k, c in zip(_OFFSETS, _FIRST, strict=True)
    )
    return _unmerged(sum(rest, first), values)


def squared_wavenumber(phase: Float[np.ndarray, " waves"]) -> Float[np.ndarray, " waves"]:
    """What minus the second difference does to a wave whose phase grows so much at each point."""
    return 2 * (1 - np.cos(np.outer(phase, _OFFSETS))) @ _SECOND


def _shifted(values: Framed, axis: int, by: int) -> Float[Array, "x y z*columns"]:
    """With z and the columns as one axis, since XLA does not vectorise over a few columns."""
    strides = (1, 1, math.prod(values.shape[3:]))
    start = np.array([WIDTH + by * (k == axis) for k in range(3)])
    end = start + values.shape[:3] - 2 * WIDTH
    merged = values.reshape(*values.shape[:2], -1)
    return jax.lax.slice(merged, (start * strides).tolist(), (end * strides).tolist())


def _unmerged(merged: Float[Array, "x y z*columns"], values: Framed) -> Box:
    return merged.reshape(*merged.shape[:2], -1, *values.shape[3:])
