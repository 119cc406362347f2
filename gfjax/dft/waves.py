"""Products of one-dimensional cosines and sines: real plane waves in an orthorhombic cell.

Along an axis, mode 0 is the constant, mode 2k-1 is cos(2πkx/L) and mode 2k is sin(2πkx/L). A
product of three modes mixes plane waves of one |G| only, so the Laplacian is diagonal, and a
transform to the grid is three real matrix products. These functions take NumPy or JAX arrays alike.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

Values = Array | np.ndarray


def wavenumbers(modes: int, length: Any) -> Float[Values, " modes"]:
    """|G| of each mode along one axis."""
    return _like(length, 2 * np.pi * ((np.arange(modes) + 1) // 2)) / length


def mode_values(
    modes: int, length: Any, x: Float[Values, "*points"], odd: Any = 0
) -> Float[Values, "*points modes"]:
    """The normalised modes at x; where `odd` is 1, their slopes divided by |G|."""
    xp = x.__array_namespace__()
    index = np.arange(modes)
    is_sine = (index > 0) & (index % 2 == 0)
    quarter_turns = _like(x, odd)[..., None] - _like(x, is_sine)
    phase = (x / length)[..., None] * _like(x, wavenumbers(modes, np.ones(())))
    norm = _like(x, np.where(index > 0, 2**0.5, 1)) / xp.sqrt(length)[..., None]
    # A product with the identity stops XLA from taking the cosine again for every reader of it.
    return (norm * xp.cos(phase + np.pi / 2 * quarter_turns)) @ xp.eye(modes, dtype=x.dtype)


def axis_values(
    modes: Sequence[int], lengths: Float[Values, "3"], positions: Any, odd: Any = 0
) -> list[Float[Values, "points _modes"]]:
    """`mode_values` along x, y and z."""
    table = mode_values(max(modes), lengths, positions, odd)
    return [table[:, axis, :count] for axis, count in enumerate(modes)]


def squared_wavenumbers(modes: Sequence[int], lengths: np.ndarray) -> Float[np.ndarray, "a b c"]:
    """|G|² of every product of modes."""
    x, y, z = (np.square(wavenumbers(m, length)) for m, length in zip(modes, lengths, strict=True))
    return x[:, None, None] + y[:, None] + z


def radial_form(
    f: Callable[[np.ndarray], np.ndarray], modes: Sequence[int], lengths: np.ndarray
) -> Float[np.ndarray, "a b c"]:
    """f(|G|) for every product of modes, on the host. A cosine and its sine share one call."""
    distinct = f(np.sqrt(squared_wavenumbers(modes, lengths)[::2, ::2, ::2]))
    return distinct[np.ix_(*((np.arange(count) + 1) // 2 for count in modes))]


def transform(cube: Float[Any, "a b c"], matrices: Sequence[Any]) -> Float[Any, "x y z"]:
    """Contract each axis with the rows of its matrix.

    Each product takes the leading axis and appends the new one, so nothing is ever transposed.
    """
    for matrix in matrices:
        cube = (cube.reshape(len(cube), -1).T @ matrix).reshape(*cube.shape[1:], -1)
    return cube


def structure_factor(
    modes: Sequence[int],
    lengths: Float[Values, "3"],
    positions: Float[Values, "atoms 3"],
    weights: Float[Values, "*sets atoms"],
) -> Float[Values, "*sets a b c"]:
    """The coefficients of Σ weight δ(r - R)."""
    x, y, z = axis_values(modes, lengths, positions)
    planes = weights[..., None, None, :] * x.T[:, None] * y.T
    return (planes.reshape(-1, len(z)) @ z).reshape(*weights.shape[:-1], *modes)


def superpose(
    forms: Float[Any, "elements a b c"],
    membership: Float[Any, "elements atoms"],
    lengths: Float[Values, "3"],
    positions: Float[Values, "atoms 3"],
) -> Float[Any, "a b c"]:
    """The coefficients of a sum over atoms of one spherical function per element."""
    factors = structure_factor(forms.shape[1:], lengths, positions, membership)
    first, *rest = (form * factor for form, factor in zip(forms, factors, strict=True))
    return sum(rest, first)


def _like(reference: Any, values: Any) -> Any:
    return reference.__array_namespace__().asarray(values, dtype=reference.dtype)
