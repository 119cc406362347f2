"""Correlation energies per volume, with the constants of libxc.

Local functionals interpolate in zeta between fits to the unpolarised ("para") and the fully
polarised ("ferro") uniform gas, some with a third fit, to the spin stiffness.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from gfjax.dft.xc.density import THRESHOLD, Density, Field, SpinDensity, at_least, dot, polynomial

F_CURVATURE = 4 / (9 * (2 ** (1 / 3) - 1))  # f''(zeta = 0)
PBE_THRESHOLD = 1e-12
LYP_THRESHOLD = 1e-14
BETA, GAMMA = 0.06672455060314922, (1 - math.log(2)) / math.pi**2  # of PBE


class VwnFit(NamedTuple):
    """Vosko, Wilk and Nusair, Can. J. Phys. 58, 1200 (1980)."""

    a: float
    b: float
    c: float
    x0: float

    def __call__(self, d: Density) -> Field:
        a, b, c, x0 = self
        x = d.sqrt_rs
        q = math.sqrt(4 * c - b**2)
        weight = b * x0 / (x0**2 + b * x0 + c)
        quadratic = d.rs + b * x + c
        return a * (
            jnp.log(d.rs / quadratic)
            - weight * jnp.log((x - x0) ** 2 / quadratic)
            + 2 * (b - weight * (b + 2 * x0)) / q * jnp.arctan(q / (2 * x + b))
        )


class PzFit(NamedTuple):
    """Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)."""

    gamma: float
    beta1: float
    beta2: float
    a: float
    b: float
    c: float
    d: float

    def __call__(self, density: Density) -> Field:
        gamma, beta1, beta2, a, b, c, d = self
        rs = density.rs
        dilute = gamma / (1 + beta1 * density.sqrt_rs + beta2 * rs)
        dense = (a + c * rs) * jnp.log(rs) + b + d * rs
        return jnp.where(rs >= 1, dilute, dense)


class PwFit(NamedTuple):
    """Perdew and Wang, Phys. Rev. B 45, 13244 (1992)."""

    a: float
    alpha1: float
    beta1: float
    beta2: float
    beta3: float
    beta4: float

    def __call__(self, d: Density) -> Field:
        a, alpha1, beta1, beta2, beta3, beta4 = self
        x = d.sqrt_rs
        series = x * (beta1 + x * (beta2 + x * (beta3 + x * beta4)))
        return -2 * a * (1 + alpha1 * d.rs) * jnp.log1p(1 / (2 * a) / series)

    def slope(self, d: Density) -> Field:
        """The derivative with respect to log rs."""
        a, alpha1, beta1, beta2, beta3, beta4 = self
        x = d.sqrt_rs
        series = x * polynomial((beta1, beta2, beta3, beta4), x)
        growth = x * polynomial((beta1 / 2, beta2, 1.5 * beta3, 2 * beta4), x)
        linear = 1 + alpha1 * d.rs
        return alpha1 * d.rs / linear * self(d) + linear * growth / series / (series + 0.5 / a)


Fit = VwnFit | PzFit | PwFit


@dataclass(frozen=True)
class LocalCorrelation:
    para: Fit
    ferro: Fit
    stiffness: Fit | None = None
    stiffness_scale: float = 1 / F_CURVATURE

    def per_electron(self, d: Density) -> Field:
        return self.interpolate(d, lambda fit: fit(d))

    def interpolate(self, d: Density, value: Callable[[Any], Field]) -> Field:
        """Interpolate in zeta between a `value` of each fit."""
        para = value(self.para)
        if not isinstance(d, SpinDensity):
            return para
        change = value(self.ferro) - para
        if self.stiffness is not None:
            zeta4 = d.zeta**4
            change = zeta4 * change + (1 - zeta4) * self.stiffness_scale * value(self.stiffness)
        return para + d.f_zeta * change

    def __call__(self, d: Density) -> Field:
        return jnp.where(d.exceeds(THRESHOLD), d.n * self.per_electron(d), 0)


vwn5 = LocalCorrelation(
    VwnFit(0.0310907, 3.72744, 12.9352, -0.10498),
    VwnFit(0.01554535, 7.06042, 18.0578, -0.32500),
    VwnFit(-1 / (6 * math.pi**2), 1.13107, 13.0045, -0.0047584),
)
vwn_rpa = LocalCorrelation(
    VwnFit(0.0310907, 13.0720, 42.7198, -0.409286),
    VwnFit(0.01554535, 20.1231, 101.578, -0.743294),
)

_PZ_PARA = PzFit(-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116)
_PZ_FERRO = PzFit(-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048)
pz81 = LocalCorrelation(_PZ_PARA, _PZ_FERRO)
# libxc's c and d, which close the jump between the two branches at rs = 1.
pz81_modified = LocalCorrelation(
    _PZ_PARA._replace(c=0.0020191519406228, d=-0.0116320663789130),
    _PZ_FERRO._replace(c=0.00069255121311694, d=-0.00480126353790614),
)


def _perdew_wang(para: float, ferro: float, stiffness: float, curvature: float) -> LocalCorrelation:
    return LocalCorrelation(
        PwFit(para, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
        PwFit(ferro, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
        PwFit(stiffness, 0.11125, 10.357, 3.6231, 0.88026, 0.49671),
        stiffness_scale=-1 / curvature,  # the third fit is to minus the stiffness
    )


pw92 = _perdew_wang(0.031091, 0.015545, 0.016887, 1.709921)
pw92_modified = _perdew_wang(0.0310907, 0.01554535, 0.0168869, F_CURVATURE)


def spin_mean(d: Density, thirds: int) -> Field | float:
    return d.spin_mean(thirds) if isinstance(d, SpinDensity) else 1.0


def screened_gradient(d: Density, phi: Field | float) -> Field:
    """PBE's t^2: the squared gradient on the scale of the screening length."""
    return math.pi / (16 * (3 * math.pi**2) ** (1 / 3)) / phi**2 * d.x2 * d.root


def pbe_per_electron(d: Density, local: Field, phi: Field | float, beta: float = BETA) -> Field:
    """The local term and the gradient term H, which cancel at large t, summed analytically.

    With w = exp(-local / scale) - 1 and y = A t^2 = (beta / gamma) t^2 / w,
    local + H = scale log(1 - w / (1 + w) / (1 + y + y^2)).
    """
    scale = GAMMA * phi**3
    w = jnp.expm1(-local / scale)
    u = w / (w + beta / GAMMA * screened_gradient(d, phi))  # 1 / (1 + y), which cannot overflow
    return scale * jnp.log1p(-w * u**2 / ((1 + w) * (1 - u + u**2)))


def pbe(density: Density, beta: float = BETA) -> Field:
    """Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)."""
    d = density.with_floor(PBE_THRESHOLD)
    per_electron = pbe_per_electron(d, pw92_modified.per_electron(d), spin_mean(d, 2), beta)
    return jnp.where(d.exceeds(PBE_THRESHOLD), d.n * per_electron, 0)


def pbesol(density: Density) -> Field:
    """Perdew et al., Phys. Rev. Lett. 100, 136406 (2008)."""
    return pbe(density, beta=0.046)


def p86(d: Density) -> Field:
    """Perdew, Phys. Rev. B 33, 8822 (1986)."""
    above = polynomial((0.002568, 0.023266, 7.389e-6), d.rs)
    c = 0.001667 + above / polynomial((1, 8.723, 0.472, 7.389e-2), d.rs)
    # The floor keeps the derivatives of the root finite at zero gradient.
    cutoff = 0.19195 * (0.001667 + 0.002568) / c * jnp.sqrt(at_least(d.x2, 1e-30) * d.root)
    gradient_term = jnp.exp(-cutoff) * c * d.x2 * d.root / jnp.sqrt(spin_mean(d, 5))
    return jnp.where(d.exceeds(THRESHOLD), d.n * (pz81.per_electron(d) + gradient_term), 0)


def lyp(density: Density) -> Field:
    """Lee, Yang and Parr, Phys. Rev. B 37, 785 (1988).

    In the form without a Laplacian of Miehlich et al., Chem. Phys. Lett. 157, 200 (1989).
    """
    a, b, c, d = 0.04918, 0.132, 0.2533, 0.349
    fermi = 0.3 * (3 * math.pi**2) ** (2 / 3)
    q = density.inverse_root
    screening = 1 / (1 + d * q)
    delta = q * (c + d * screening)
    pairs: Field | float
    if isinstance(density, SpinDensity):
        up, down = density.fractions
        g_up, g_down = density.up.gradient, density.down.gradient
        uu = density.reduced(dot(g_up, g_up))
        ud = density.reduced(dot(g_up, g_down))
        dd = density.reduced(dot(g_down, g_down))
        pairs = 4 * up * down
        per_pair = (
            fermi * density.spin_mean(8)
            + (1 - 3 * delta) * (1 / 36) * (uu + dd)
            + (47 - 7 * delta) * (1 / 36) * ud
            + (11 - delta) * (1 / 36) * (up * uu + down * dd)
        )
        kinetic = pairs * per_pair - 4 / 3 * ud - up**2 * dd - down**2 * uu
    else:
        pairs = 1.0
        kinetic = fermi - (3 + 7 * delta) * (1 / 72) * density.x2
    energy = -a * density.n * screening * (pairs + b * jnp.exp(-c * q) * kinetic)
    return jnp.where(density.exceeds(LYP_THRESHOLD), energy, 0)
