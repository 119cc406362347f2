"""Exchange energies per volume, with the constants of libxc."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import erf

from gfjax.dft.xc.density import S2_PER_X2, THRESHOLD, Density, Field, SpinDensity, polynomial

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


def enhanced(density: Density, factor: Callable[[Density], Field]) -> Field:
    """The same sum, for a factor that needs more of its spin channel than x^2."""
    return density.sum_over_spins(
        lambda d: jnp.where(d.exceeds(THRESHOLD), -SLATER * d.n * d.root * factor(d), 0)
    )


def pbe_factor(x2: Field, mu: float = 0.2195149727645171) -> Field:
    kappa = 0.804
    return 1 + kappa - kappa / (1 + mu / kappa * S2_PER_X2 * x2)


def pbe(density: Density) -> Field:
    """Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)."""
    return _sum_over_spins(density, pbe_factor)


def pbesol(density: Density) -> Field:
    """Perdew et al., Phys. Rev. Lett. 100, 136406 (2008)."""
    return _sum_over_spins(density, lambda x2: pbe_factor(x2, mu=10 / 81))


def _b88_factor(x2: Field) -> Field:
    beta = 0.0042
    return 1 + beta / SLATER * x2 / (1 + 6 * beta * _x_asinh_x(x2))


def b88(density: Density) -> Field:
    """Becke, Phys. Rev. A 38, 3098 (1988)."""
    return _sum_over_spins(density, _b88_factor)


def short_range_b88(density: Density, omega: float) -> Field:
    """Iikura, Tsuneda, Yanai and Hirao, J. Chem. Phys. 115, 3540 (2001)."""

    def factor(d: Density) -> Field:
        full = _b88_factor(d.x2)
        return full * attenuation(fermi_wavenumber(d) / (omega * jnp.sqrt(full)))

    return enhanced(density, factor)


def fermi_wavenumber(channel: Density) -> Field:
    return (6 * math.pi**2) ** (1 / 3) * channel.root


def attenuation(b: Field) -> Field:
    """The share of the uniform gas's exchange that erfc(omega r) / r keeps, for b = k_F / omega.

    Gill, Adamson and Pople, Mol. Phys. 88, 1005 (1996). At small b the closed form cancels, and
    its Taylor series takes over.
    """
    is_small = b < 0.7
    b2 = jnp.where(is_small, b, 0) ** 2
    taylor = [2 * (-1) ** k / ((2 * k + 3) * math.factorial(k + 3)) for k in range(12)]
    large = jnp.where(is_small, 1, b)
    a = 0.5 / large
    bracket = math.sqrt(math.pi) * erf(large) - a + (2 * a - 4 * a**3) * (jnp.exp(-(large**2)) - 1)
    return jnp.where(is_small, b2 * polynomial(taylor, b2), 1 - 8 / 3 * a * bracket)


def _x_asinh_x(x2: Field) -> Field:
    """x asinh(x) as a smooth function of x^2: a series avoids the square root at zero."""
    is_small = x2 < 1e-3
    z = jnp.where(is_small, x2, 0)
    series = z * (1 + z * (-1 / 6 + z * (3 / 40 + z * (-5 / 112 + z * (35 / 1152)))))
    large = jnp.where(is_small, 1, x2)
    x = jnp.sqrt(large)
    return jnp.where(is_small, series, x * jnp.log(x + jnp.sqrt(1 + large)))
