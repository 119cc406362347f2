"""Which moves of the atoms are refused. A move that is traced cannot be, and gives NaN."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from gfjax._support.errors import InputError
from gfjax.geometry.molecule import BOHR, MAX_COORDINATE, MIN_DISTANCE

# These take NumPy or JAX arrays alike. An atom of no charge is padding, and has no place.
Places = Float[Any, "*stack atoms 3"]
Charges = Float[Any, "*stack atoms"]
Lengths = Float[Any, "*stack 3"] | None  # of a periodic cell


def is_impossible(positions: Places, charges: Charges, lengths: Lengths) -> Bool[Any, "*stack"]:
    """Whether `check_positions` would refuse them, with room for float32's rounding."""
    collides = _distances(positions, charges, lengths) < 0.999 * MIN_DISTANCE
    return collides.any(axis=(-2, -1)) | _is_far(positions).any(axis=-1)


def check_positions(positions: Places, charges: Charges, lengths: Lengths) -> None:
    """Refuse what a `Molecule` refuses."""
    if (far := np.argwhere(_is_far(positions))).size:
        raise InputError(
            f"Atom {far[0, -1] + 1} has a coordinate that is not finite or is beyond "
            f"{MAX_COORDINATE * BOHR:,.0f} Å; correct its position."
        )
    distances = _distances(positions, charges, lengths)
    if distances.min() < MIN_DISTANCE * (1 - 1e-9):
        *member, first, second = np.unravel_index(distances.argmin(), distances.shape)
        direct = np.linalg.norm(positions[(*member, first)] - positions[(*member, second)])
        raise InputError(
            f"Atoms {first + 1} and {second + 1} are on top of each other"
            f"{'' if direct < MIN_DISTANCE else ' across the periodic cell'} "
            f"({distances.min() * BOHR:.4f} Å apart); move one. Positions are in bohr."
        )


def _is_far(positions: Places) -> Bool[Any, "*stack atoms"]:
    return ~(abs(positions) <= MAX_COORDINATE).all(axis=-1)  # so that NaN is too


def _distances(
    positions: Places, charges: Charges, lengths: Lengths
) -> Float[Any, "*stack atoms atoms"]:
    """To the nearest image, and infinite where there is no pair."""
    xp = positions.__array_namespace__()
    offsets = positions[..., None, :] - positions[..., None, :, :]
    if lengths is not None:
        sides = lengths[..., None, None, :]
        offsets = offsets - sides * xp.round(offsets / sides)
    is_pair = (charges[..., None] * charges[..., None, :] > 0) & ~xp.eye(
        charges.shape[-1], dtype=bool
    )
    return xp.where(is_pair, xp.sqrt(xp.sum(offsets**2, axis=-1)), xp.inf)
