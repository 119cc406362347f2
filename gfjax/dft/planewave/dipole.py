"""The dipole moment of a molecule in a periodic box."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax.dft import waves
from gfjax.dft.planewave.basis import Basis
from gfjax.manifold import Scalar


def dipole_moment(
    basis: Basis,
    density: Float[Array, "x y z"],
    charges: Float[Array, " atoms"],
    positions: Float[Array, "atoms 3"],
) -> Float[Array, "3"]:
    """Σ Z R - ∫ ρ r, over a box whose faces lie as far from the atoms as they can."""
    positions = jnp.where(charges[:, None] > 0, positions, positions[0])  # padding has no place
    moment = []
    for axis, modes in enumerate(basis.density_waves):
        length, x = basis.lengths[axis], positions[:, axis]
        centre = _box_centre(x, length)
        x = x - length * jnp.round((x - centre) / length)
        line = basis.volume_element * jnp.sum(density, axis=tuple({0, 1, 2} - {axis}))
        # The Fourier series of the sawtooth x - centre, which jumps at the faces.
        slopes = waves.mode_values(len(modes), length, (centre + length / 2)[None], 1)[0]
        sawtooth = -length * slopes[1:] / waves.wavenumbers(len(modes), length)[1:]
        moment.append(charges @ x - line @ (centre + sawtooth @ modes[1:]))
    return jnp.stack(moment)


def _box_centre(x: Float[Array, " atoms"], length: Scalar) -> Scalar:
    """The point opposite the widest gap between atoms, in the image nearest the first atom."""
    ordered = jnp.sort(x % length)
    gaps = jnp.diff(ordered, append=ordered[:1] + length)
    widest = jnp.argmax(gaps)
    centre = ordered[widest] + (gaps[widest] + length) / 2
    return centre - length * jnp.round((centre - x[0]) / length)
