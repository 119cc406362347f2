"""Exchange energies per volume, with the constants of libxc."""

import math
from collections.abc import Callable

import jax.numpy as jnp

from gfjax.dft.xc.density import THRESHOLD, Density, Field, SpinDensity

# A spin channel of the uniform gas has the energy density -SLATER n^(4/3).
SLATER = 1.5 * (3 / (4 * math.pi)) ** (1 / 3)


def _sum_over_spins(density: Density, factor: Callable[[Field], Field] | None) -> Field:
    """Sum -SLATER n^(4/3) F(x^2) over the spin channels; None stands for F = 1."""

    def channel(d: Density, copies: int) -> Field:
        """The energy of `copies` equal channels that add up to d."""
        energy = -SLATER * copies ** (-1 / 3) * d.n * d.root
        if factor is not None:
            energy *= factor(copies ** (2 / 3) * d.x2)
        return jnp.where(d.exceeds(copies * THRESHOLD), energy, 0)

    if isinstance(density, SpinDensity):
        return channel(density.up, 1) + channel(density.down, 1)
    return channel(density, 2)


def slater(density: Density) -> Field:
    """Dirac, Proc. Cambridge Philos. Soc. 26, 376 (1930)."""
    return _sum_over_spins(density, None)


def pbe(density: Density) -> Field:
    """Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)."""
    kappa, mu = 0.804, 0.2195149727645171
    s2_per_x2 = 1 / (4 * (6 * math.pi**2) ** (2 / 3))
    return _sum_over_spins(
        density, lambda x2: 1 + kappa - kappa / (1 + mu / kappa * s2_per_x2 * x2)
    )


def b88(density: Density) -> Field:
    """Becke, Phys. Rev. A 38, 3098 (1988)."""
    beta = 0.0042
    return _sum_over_spins(
        density, lambda x2: 1 + beta / SLATER * x2 / (1 + 6 * beta * _x_asinh_x(x2))
    )


def _x_asinh_x(x2: Field) -> Field:
    """x asinh(x) as a smooth function of x^2: a series avoids the square root at zero."""
    is_small = x2 < 1e-3
    z = jnp.where(is_small, x2, 0)
    series = z * (1 + z * (-1 / 6 + z * (3 / 40 + z * (-5 / 112 + z * (35 / 1152)))))
    large = jnp.where(is_small, 1, x2)
    x = jnp.sqrt(large)
    return jnp.where(is_small, series, x * jnp.log(x + jnp.sqrt(1 + large)))
