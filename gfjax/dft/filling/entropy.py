"""The entropy of an occupation f, split as s(f) = a(f) + a(1 - f).

Each part is smooth on [0, 1]: below `FLOOR`, the infinite slope at zero is cut off.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

Occupations = Float[Array, "*levels"]

FLOOR = 1e-9


def _fermi_dirac(f: Occupations) -> Occupations:
    return -f * jnp.log((f + FLOOR) / (1 + FLOOR))


def _gaussian(f: Occupations) -> Occupations:
    """exp(-x²) / 2√π, where f = erfc(x) / 2, faded out between f = 0.2 and 0.8."""
    f = jnp.minimum(f, 0.8)
    t = jnp.clip((0.8 - f) / 0.6, 0, 1)
    fade = t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)
    whole = jnp.exp(-(ndtri(f + FLOOR * (1 - 2 * f)) ** 2) / 2) / (2 * math.sqrt(math.pi))
    return fade * whole * f / (f + FLOOR * (1 - 2 * f) ** 2)


ENTROPY_PARTS: dict[str, Callable[[Occupations], Occupations]] = {
    "fermi": _fermi_dirac,
    "gaussian": _gaussian,
}
# So many widths above the chemical potential, a level holds less than the floor.
REACH = {"fermi": 21.0, "gaussian": 4.5}
