"""The real solid harmonics rˡ Yₗₘ, as polynomials in x, y and z."""

import collections
import functools
import itertools
import math

import numpy as np

Polynomial = dict[tuple[int, int, int], float]  # the coefficient of each power of x, y and z


@functools.cache
def solid_harmonics(ell: int) -> list[Polynomial]:
    """Normalised on the unit sphere, in the order m = 0, then the cosine and sine of each m."""
    harmonics = []
    for m in range(ell + 1):
        ratio = math.factorial(ell - m) / math.factorial(ell + m)
        norm = math.sqrt((2 if m else 1) * (2 * ell + 1) / (4 * np.pi) * ratio)
        legendre = np.polynomial.Legendre.basis(ell).deriv(m).convert(kind=np.polynomial.Polynomial)
        # dᵐPₗ/dzᵐ, made homogeneous by powers of r², times (x + iy)ᵐ
        terms: dict[tuple[int, int, int], complex] = collections.defaultdict(complex)
        for power, k in itertools.product(range(ell - m, -1, -2), range(m + 1)):
            for axes in itertools.product(range(3), repeat=(ell - m - power) // 2):
                x, y, z = (2 * axes.count(axis) for axis in range(3))
                terms[x + m - k, y + k, z + power] += legendre.coef[power] * math.comb(m, k) * 1j**k
        for part in (np.real, np.imag)[: 2 if m else 1]:
            values = {powers: norm * float(part(c)) for powers, c in terms.items()}
            harmonics.append({powers: c for powers, c in values.items() if abs(c) > 1e-12})
    return harmonics
