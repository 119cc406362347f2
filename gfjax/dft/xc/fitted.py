"""Functionals fitted as power series, after Becke, J. Chem. Phys. 107, 8554 (1997).

Each multiplies three energies of the uniform gas (exchange, and correlation of like and of
opposite spins) by series in u, which grows with the gradient, and w, which falls with tau.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from gfjax.dft.xc.correlation import LocalCorrelation, pw92, pw92_modified
from gfjax.dft.xc.density import THRESHOLD, UNIFORM_T, Density, Field, polynomial
from gfjax.dft.xc.exchange import attenuation, enhanced, fermi_wavenumber, pbe_factor

Series = dict[int, tuple[float, ...]]  # for each power of w, the coefficients of the powers of u


def _mean(values: list[Field]) -> Field:
    return sum(values[1:], values[0]) / len(values)


def _u(gamma: float, x2: Field) -> Field:
    return 1 - 1 / (1 + gamma * x2)


def _w(uniform_over_tau: Field) -> Field:
    return 1 - 2 / (1 + uniform_over_tau)


def _by_spin_pairs(
    density: Density,
    local: LocalCorrelation,
    like: Callable[[Density], Field],
    opposite: Field,
) -> Field:
    """Split as by Stoll, Pavlidou and Preuss, Theor. Chim. Acta 49, 143 (1978), and scale."""

    def of_channel(d: Density) -> Field:
        return jnp.where(d.exceeds(THRESHOLD), d.n * local.ferro(d) * (like(d) - opposite), 0)

    return density.sum_over_spins(of_channel) + local(density) * opposite


@dataclass(frozen=True)
class RangeSeparatedB97:
    exchange: Series
    like: Series
    opposite: Series
    local: LocalCorrelation

    def __call__(self, density: Density, omega: float) -> Field:
        def series(terms: Series, gamma: float, *channels: Density) -> Field:
            u = _u(gamma, _mean([d.x2 for d in channels]))
            total = polynomial(terms[0], u)
            if len(terms) > 1:
                w = _w(_mean([UNIFORM_T / d.t for d in channels]))
                total += sum(w**k * polynomial(c, u) for k, c in terms.items() if k)
            return total

        def short_range(d: Density) -> Field:
            return attenuation(fermi_wavenumber(d) / omega) * series(self.exchange, 0.004, d)

        opposite = series(self.opposite, 0.006, *density.channels)
        correlation = _by_spin_pairs(
            density, self.local, lambda d: series(self.like, 0.2, d), opposite
        )
        return enhanced(density, short_range) + correlation


# Chai and Head-Gordon, J. Chem. Phys. 128, 084106 (2008)
wb97x = RangeSeparatedB97(
    exchange={0: (0.842294, 0.726479, 1.04760, -5.70635, 13.2794)},
    like={0: (1.0, -4.33879, 18.2308, -31.7430, 17.2901)},
    opposite={0: (1.0, 2.37031, -11.3995, 6.58405, -3.78132)},
    local=pw92,
)
# Mardirossian and Head-Gordon, Phys. Chem. Chem. Phys. 16, 9904 (2014)
wb97x_v = RangeSeparatedB97(
    exchange={0: (0.833, 0.603, 1.194)},
    like={0: (0.556, -0.257)},
    opposite={0: (1.219, -1.850)},
    local=pw92,
)
# Mardirossian and Head-Gordon, J. Chem. Phys. 144, 214110 (2016)
wb97m_v = RangeSeparatedB97(
    exchange={0: (0.85, 1.007), 1: (0.259,)},
    like={0: (0.443, 0, 0, 0, -1.437), 1: (-4.535,), 2: (-3.39,), 4: (0, 0, 0, 4.278)},
    opposite={0: (1.0,), 1: (1.358,), 2: (2.924, -8.812), 6: (-1.39, 9.142)},
    local=pw92_modified,
)


def m06_2x_exchange(density: Density) -> Field:
    """Zhao and Truhlar, Theor. Chem. Acc. 120, 215 (2008). The 54% of exact exchange is apart."""
    a = (
        *(0.46, -0.2206052, -0.09431788, 2.164494, -2.556466, -14.22133),
        *(15.55044, 35.98078, -27.22754, -39.24093, 15.22808, 15.22227),
    )
    return enhanced(density, lambda d: pbe_factor(d.x2) * polynomial(a, _w(UNIFORM_T / d.t)))


def m06_2x_correlation(density: Density) -> Field:
    """Zhao and Truhlar, Theor. Chem. Acc. 120, 215 (2008)."""
    c_like = (0.3097855, -5.528642, 13.47420, -32.13623, 28.46742)
    d_like = (0.6902145, 0.09847204, 0.2214797, -0.001968264, -0.006775479)
    c_opposite = (0.8833596, 33.57972, -70.43548, 49.78271, -18.52891)
    d_opposite = (0.1166404, -0.09120847, -0.06726189, 6.720580e-5, 8.448011e-4)

    def like(d: Density) -> Field:
        series = polynomial(c_like, _u(0.06, d.x2))
        series += _vs98(d_like, 0.00515088, d.x2, 2 * (d.t - UNIFORM_T))
        return series * (1 - d.x2 / (8 * d.t))  # zero for one electron

    x2 = density.sum_over_spins(lambda d: d.x2)
    z = density.sum_over_spins(lambda d: 2 * (d.t - UNIFORM_T))
    opposite = polynomial(c_opposite, _u(0.0031, x2)) + _vs98(d_opposite, 0.00304966, x2, z)
    return _by_spin_pairs(density, pw92_modified, like, opposite)


def _vs98(d: tuple[float, ...], alpha: float, x2: Field, z: Field) -> Field:
    """Van Voorhis and Scuseria, J. Chem. Phys. 109, 400 (1998), without the term in z^2."""
    inverse = 1 / (1 + alpha * (x2 + z))
    x2, z = x2 * inverse, z * inverse
    return inverse * (d[0] + d[1] * x2 + d[2] * z + x2 * (d[3] * x2 + d[4] * z))
