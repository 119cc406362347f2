"""The meta-GGAs that are built on exact constraints: TPSS and r2SCAN, with libxc's constants."""

import math

import jax.numpy as jnp

from gfjax.dft.xc.correlation import (
    BETA,
    GAMMA,
    pbe_per_electron,
    pw92_modified,
    screened_gradient,
    spin_mean,
)
from gfjax.dft.xc.density import (
    S2_PER_X2,
    THRESHOLD,
    UNIFORM_T,
    Density,
    Field,
    SpinDensity,
    dot,
    polynomial,
)
from gfjax.dft.xc.exchange import enhanced

_MU = 10 / 81  # of the gradient expansion
_TO_TOTAL = 2 ** (-2 / 3)  # k_F^2 of a total density, over that of a spin channel as dense


def tpss_exchange(density: Density) -> Field:
    """Tao, Perdew, Staroverov and Scuseria, Phys. Rev. Lett. 91, 146401 (2003)."""
    b, c, e, kappa, mu = 0.4, 1.59096, 1.537, 0.804, 0.21951

    def factor(d: Density) -> Field:
        p, z = S2_PER_X2 * d.x2, d.x2 / (8 * d.t)
        alpha = (d.t - d.x2 / 8) / UNIFORM_T
        q = 0.45 * (alpha - 1) / jnp.sqrt(1 + b * alpha * (alpha - 1)) + 2 / 3 * p
        # sqrt((3z/5)^2 / 2 + p^2 / 2), with p taken out so that it is smooth at p = 0
        root = p * jnp.sqrt(0.5 + 0.5 * (UNIFORM_T / d.t) ** 2)
        x = (
            (_MU + c * (z / (1 + z**2)) ** 2) * p
            + q * (146 / 2025 * q - 73 / 405 * root)
            + p**2 * (_MU**2 / kappa + e * mu * p)
            + 2 * math.sqrt(e) * _MU * (0.6 * z) ** 2
        ) / (1 + math.sqrt(e) * p) ** 2
        return 1 + kappa - kappa / (1 + x / kappa)

    return enhanced(density, factor)


def tpss_correlation(d: Density) -> Field:
    """Perdew, Tao, Staroverov and Scuseria, J. Chem. Phys. 120, 6898 (2004)."""
    pbe = pbe_per_electron(d, pw92_modified.per_electron(d), spin_mean(d, 2))

    def self_interaction(channel: Density) -> Field:
        alone = pbe_per_electron(channel, pw92_modified.ferro(channel), 2 ** (-1 / 3))
        return channel.n / d.n * jnp.where(alone > pbe, alone, pbe)

    c = _tpss_c(d) if isinstance(d, SpinDensity) else 0.53
    z = d.x2 / (8 * d.t)
    revised = pbe * (1 + c * z**2) - (1 + c) * z**2 * d.sum_over_spins(self_interaction)
    return jnp.where(d.exceeds(THRESHOLD), d.n * revised * (1 + 2.8 * revised * z**3), 0)


def _tpss_c(d: SpinDensity) -> Field:
    """C(zeta, xi), where xi is the gradient of zeta on the scale of the Fermi wavelength."""
    up, down = d.fractions
    pairs = zip(d.up.gradient, d.down.gradient, strict=True)
    slope = [down * a - up * b for a, b in pairs]  # n grad(zeta) / 2
    xi2 = d.reduced(dot(slope, slope)) / (3 * math.pi**2) ** (2 / 3)
    mean = 2 ** (-7 / 3) * d.sum_over_spins(lambda s: (d.root * s.inverse_root) ** 4)
    return polynomial((0.53, 0.87, 0.50, 2.26), d.zeta**2) * (1 / (1 + xi2 * mean)) ** 4


# r2SCAN: Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020).
_ETA, _DAMPING = 0.001, 0.361
_SWITCH_X = (
    *(1, -0.667, -0.4445555, -0.663086601049),
    *(1.451297044490, -0.887998041597, 0.234528941479, -0.023185843322),
)
_SWITCH_C = (  # the last digits of the fifth make the sum vanish, as it does in libxc
    *(1, -0.64, -0.4352, -1.535685604549),
    *(3.061560252175, -1.915710236206, 0.516884468372, -0.051848879792),
)


def _switch(alpha: Field, coefficients: tuple[float, ...], c2: float, d: float) -> Field:
    """From 1 for one orbital (alpha = 0), through 0 for the uniform gas (1), towards -d."""
    is_near = alpha <= 2.5
    near = polynomial(coefficients, jnp.where(is_near, alpha, 0))
    return jnp.where(is_near, near, -d * jnp.exp(c2 / (1 - jnp.where(is_near, 3, alpha))))


def _slope_at_one(coefficients: tuple[float, ...]) -> float:
    return sum(k * c for k, c in enumerate(coefficients))


def r2scan_exchange(density: Density) -> Field:
    h0, k1, a1 = 1.174, 0.065, 4.9479
    correction = (20 / 27 + 5 / 3 * _ETA) * _slope_at_one(_SWITCH_X) * (h0 - 1)

    def factor(d: Density) -> Field:
        p, weizsaecker = S2_PER_X2 * d.x2, d.x2 / 8
        alpha = (d.t - weizsaecker) / (UNIFORM_T + _ETA * weizsaecker)
        x = (correction * jnp.exp(-(p**2) / _DAMPING**4) + _MU) * p
        h1 = 1 + k1 - k1 / (1 + x / k1)
        # Below this p the exponential is under 1e-200, and the root would have no derivative.
        g = 1 - jnp.exp(-a1 / jnp.sqrt(jnp.sqrt(jnp.where(p > 1e-8, p, 1e-8))))
        return (h1 + _switch(alpha, _SWITCH_X, 0.8, 1.24) * (h0 - h1)) * g

    return enhanced(density, factor)


def r2scan_correlation(d: Density) -> Field:
    b1, b2, b3, chi = 0.0285764, 0.0889, 0.125541, 0.12802585262625815
    p, weizsaecker = S2_PER_X2 / _TO_TOTAL * d.x2, d.x2 / 8
    phi, ds = spin_mean(d, 2), spin_mean(d, 5)
    alpha = (d.t - weizsaecker) / (_TO_TOTAL * UNIFORM_T * ds + _ETA * weizsaecker)

    # The limit of one orbital
    polarisation: Field | float = 1.0
    if isinstance(d, SpinDensity):
        polarisation = (1 - 2.363 * (d.spin_mean(4) - 1)) * (1 - d.zeta**12)
    denominator = 1 + b2 * d.sqrt_rs + b3 * d.rs
    local0 = -b1 / denominator * polarisation
    slope0 = -local0 * (b2 / 2 * d.sqrt_rs + b3 * d.rs) / denominator
    one_orbital = b1 * polarisation * _scan_form(jnp.expm1(1 / denominator), chi * p)

    # The limit of slow variation
    local1 = pw92_modified.per_electron(d)
    slope1 = pw92_modified.interpolate(d, lambda fit: fit.slope(d))
    scale = GAMMA * phi**3
    w = jnp.expm1(-local1 / scale)
    beta = BETA * (1 + 0.1 * d.rs) / (1 + 0.1778 * d.rs)
    bracket = 20 * (slope0 - slope1) - 45 * _ETA * (local0 - local1)
    damped = p * jnp.exp(-(p**2) / _DAMPING**4)
    correction = _slope_at_one(_SWITCH_C) / (27 * scale * ds) * bracket * damped
    slow = scale * _scan_form(w, (beta / GAMMA * screened_gradient(d, phi) - correction) / w)

    per_electron = slow + _switch(alpha, _SWITCH_C, 1.5, 0.7) * (one_orbital - slow)
    return jnp.where(d.exceeds(THRESHOLD), d.n * per_electron, 0)


def _scan_form(w: Field, y: Field) -> Field:
    """log(1 + w (1 - g)) - log(1 + w) for g = (1 + 4y)^(-1/4): gradient and local terms in one."""
    return jnp.log1p(-w / (1 + w) / jnp.sqrt(jnp.sqrt(1 + 4 * y)))
