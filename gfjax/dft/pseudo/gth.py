"""GTH pseudopotentials: PySCF's tables, and their Fourier transforms.

Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996); Hartwigsen, Goedecker and Hutter,
Phys. Rev. B 58, 3641 (1998).
"""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float
from scipy.special import erf, eval_genlaguerre

from gfjax._support.errors import InputError
from gfjax.dft.pseudo.potential import Pseudopotential, Radial, smeared_coulomb


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianChannel:
    """The projectors of one angular momentum."""

    ell: int
    radius: float
    coupling: Float[np.ndarray, "projectors projectors"]

    def projectors(self, r: Radial) -> Float[np.ndarray, "projectors *points"]:
        gaussian = np.exp(-0.5 * (r / self.radius) ** 2)
        count = len(self.coupling)
        return np.stack([self._norm(n) * r ** (self.ell + 2 * n) * gaussian for n in range(count)])

    def transforms(self, g: Radial) -> Float[np.ndarray, "projectors *points"]:
        exponent = 0.5 / self.radius**2
        count = len(self.coupling)
        return np.stack(
            [self._norm(n) * gaussian_transform(self.ell, n, exponent, g) for n in range(count)]
        )

    def _norm(self, n: int) -> float:
        power = self.ell + 2 * n + 1.5
        return math.sqrt(2 / math.gamma(power)) / self.radius**power


@dataclasses.dataclass(frozen=True, eq=False)
class GTH(Pseudopotential):
    """One element's entry in a table."""

    electrons: tuple[int, ...]  # valence electrons by angular momentum
    radius: float
    coefficients: tuple[float, ...]
    channels: tuple[GaussianChannel, ...]

    def local(self, r: Radial) -> Radial:
        x2 = (r / self.radius) ** 2
        polynomial = sum(c * x2**n for n, c in enumerate(self.coefficients))
        return -self.charge * erf(np.sqrt(x2 / 2)) / r + np.exp(-x2 / 2) * polynomial

    def local_transform(self, g: Radial) -> Radial:
        exponent = 0.5 / self.radius**2
        total = -self.charge * smeared_coulomb(g, exponent)
        for n, c in enumerate(self.coefficients):
            total += c / self.radius ** (2 * n) * gaussian_transform(0, n, exponent, g)
        return total


def gaussian_transform(ell: int, n: int, exponent: float | np.ndarray, g: Radial) -> Radial:
    """4π ∫ jₗ(Gr) r^(l+2n) exp(-a r²) r² dr."""
    x = g**2 / (4 * exponent)
    scale = np.pi**1.5 * math.factorial(n) / exponent ** (ell + n + 1.5)
    return scale * (g / 2) ** ell * eval_genlaguerre(n, ell + 0.5, x) * np.exp(-x)


def table_for(pyscf_name: str | None, needs_gradient: bool) -> str:
    """The table made with this functional, or else with the standard one of its rung."""
    if not needs_gradient:
        return "gth-pade"
    if pyscf_name is not None:
        from pyscf.dft.libxc import parse_xc

        if dict(parse_xc(pyscf_name)[1]) == dict(parse_xc("blyp")[1]):
            return "gth-blyp"
    return "gth-pbe"


@functools.cache
def load_pseudopotential(table: str, symbol: str) -> GTH:
    """The entry with the table's default valence."""
    from pyscf.gto.basis import load_pseudo
    from pyscf.lib.exceptions import BasisNotFoundError

    try:
        electrons, radius, _, coefficients, _, *channels = load_pseudo(table, symbol)
    except BasisNotFoundError:
        raise InputError(
            f"PySCF's {table} table has no pseudopotential for {symbol}; give pseudo another "
            "table (gth-pade, gth-pbe or gth-blyp) or a UPF file, or use a Gaussian basis."
        ) from None
    return GTH(
        tuple(electrons),
        radius,
        tuple(coefficients),
        tuple(GaussianChannel(ell, r, np.array(h)) for ell, (r, n, h) in enumerate(channels) if n),
    )
