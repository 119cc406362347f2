"""Functions f(|r - R|) Yₗₘ centred on atoms, filtered so that the grid can hold them.

What the grid cannot hold would alias, and make the energy depend on where an atom lies between
points: the egg-box error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.interpolate import CubicSpline
from scipy.special import erfc, spherical_jn

from gfjax.dft.pseudo.harmonics import solid_harmonics
from gfjax.dft.pseudo.potential import Radial, Shell
from gfjax.manifold import Scalar

# The middle and the width of the filter's edge, as fractions of the largest wavenumber, π / h
_EDGE, _SOFTNESS = 0.95, 0.1
_REACH = 12.0  # bohr
_KNOTS_PER_SPACING = 16
_WAVENUMBER_STEP = 0.1  # 1/bohr


def low_pass(g: Radial, spacing: float) -> Radial:
    return erfc((g * spacing / np.pi - _EDGE) / _SOFTNESS) / 2


class CentredFunctions(eqx.Module):
    """Projectors, core densities or atomic orbitals: a spline for f / rˡ, times a polynomial.

    The knots are even in √(r² + h²) - h, which unlike r is smooth where an atom sits on a point.
    """

    spacing: Scalar
    cubics: Float[Array, "4 radials knots"]  # highest power first; zero from the last knot on
    radial: Int[Array, " functions"]
    atom: Int[Array, " functions"]
    coefficients: Float[Array, "functions terms"]
    factors: Int[Array, "functions terms degree"]  # 1, 2 and 3 for x, y and z; 0 for none
    weight: Float[Array, " functions"]

    @classmethod
    def build(
        cls,
        spacing: float,
        symbols: Sequence[str],
        shells: Mapping[str, Callable[[Radial], Sequence[Shell]]],
    ) -> Self:
        """Every m of every shell on every atom, with NumPy leaves."""
        g = np.arange(0, (_EDGE + 5 * _SOFTNESS) * np.pi / spacing, _WAVENUMBER_STEP)
        knots = np.arange(math.ceil(_REACH / spacing * _KNOTS_PER_SPACING))
        r = spacing * np.sqrt((1 + knots / _KNOTS_PER_SPACING) ** 2 - 1 + 1e-14)
        measure = _WAVENUMBER_STEP * g**2 * low_pass(g, spacing) / (2 * np.pi**2)
        closing = erfc(3 * (r - _REACH + 2)) / 2
        inverses: dict[int, np.ndarray] = {}
        cubics: list[np.ndarray] = []
        rows = []
        for element, shells_at in shells.items():
            atoms = [index for index, symbol in enumerate(symbols) if symbol == element]
            for ell, transform, weight in shells_at(g):
                if ell not in inverses:
                    inverses[ell] = spherical_jn(ell, np.outer(g, r)) * closing / r**ell
                spline = CubicSpline(knots, (measure * transform) @ inverses[ell])
                rows += [(len(cubics), a, p, weight) for p in solid_harmonics(ell) for a in atoms]
                cubics.append(np.pad(spline.c, ((0, 0), (0, 1))))
        terms = max((len(row[2]) for row in rows), default=0)
        coefficients = np.zeros((len(rows), terms))
        factors = np.zeros((len(rows), terms, max(inverses, default=0)), np.int32)
        for index, (_, _, polynomial, _) in enumerate(rows):
            for term, (powers, coefficient) in enumerate(polynomial.items()):
                coefficients[index, term] = coefficient
                factors[index, term, : sum(powers)] = np.repeat([1, 2, 3], powers)
        leaves: list = [
            np.asarray(spacing),
            np.stack(cubics, axis=1) if cubics else np.zeros((4, 0, 0)),
            np.array([row[0] for row in rows], np.int32),
            np.array([row[1] for row in rows], np.int32),
            coefficients,
            factors,
            np.array([row[3] for row in rows], float),
        ]
        return cls(*leaves)

    def at(
        self, points: Float[Any, "points 3"], positions: Float[Any, "atoms 3"]
    ) -> Float[Any, "points functions"]:
        """The values, in NumPy or in JAX as `points` is."""
        xp = points.__array_namespace__()
        if not len(self.atom):
            return xp.zeros((len(points), 0), points.dtype)
        x, y, z = (points[:, axis, None] - positions[self.atom, axis] for axis in range(3))
        place = (xp.sqrt((x * x + y * y + z * z) / self.spacing**2 + 1) - 1) * _KNOTS_PER_SPACING
        knots = self.cubics.shape[-1]
        knot = xp.minimum(place, knots - 1).astype(np.int32)
        t, index = place - knot.astype(place.dtype), knot + knots * self.radial
        a, b, c, d = (xp.take(table.ravel(), index, mode="clip") for table in self.cubics)
        polynomial: Any = 0
        for term in range(self.factors.shape[1]):
            product = self.coefficients[:, term]
            for axis in self.factors[:, term].T:
                along = xp.where(axis == 1, x, xp.where(axis == 2, y, z))
                product = product * xp.where(axis == 0, 1, along)
            polynomial = polynomial + product
        return (((a * t + b) * t + c) * t + d) * polynomial
