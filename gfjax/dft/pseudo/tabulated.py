"""A pseudopotential given by its values on a radial mesh."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from scipy.special import erf, spherical_jn

from gfjax.dft.pseudo.potential import Pseudopotential, Radial, smeared_coulomb

# Beyond this, tables hold only noise, which the weight r² would blow up. It is Quantum ESPRESSO's.
REACH = 10.0  # bohr
_STEP = 0.01  # bohr
_WAVENUMBER_STEP = 0.05  # 1/bohr
_KNOTS_AT_A_TIME = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """r f(r) for one or more functions f, which are zero beyond the mesh."""

    mesh: Float[np.ndarray, " mesh"]
    values: Float[np.ndarray, "*functions mesh"]

    def __call__(self, r: Radial) -> Float[np.ndarray, "..."]:
        spline = make_interp_spline(self.mesh, self.values, axis=-1)
        return np.where(r <= self.mesh[-1], spline(np.minimum(r, self.mesh[-1])) / r, 0)

    def transform(self, ell: int, g: Radial) -> Float[np.ndarray, "..."]:
        parts = range(int(g.max() / _WAVENUMBER_STEP + 8) // _KNOTS_AT_A_TIME + 1)
        table = np.concatenate([_transform_part(self, ell, part) for part in parts], axis=-1)
        knots = _WAVENUMBER_STEP * np.arange(table.shape[-1])
        return make_interp_spline(knots, table, k=5, axis=-1)(g)


@functools.lru_cache(maxsize=1024)
def _transform_part(table: Table, ell: int, part: int) -> Float[np.ndarray, "*functions knots"]:
    """By the trapezoidal rule, whose error is tiny since the integrand is even in r."""
    r = _STEP * np.arange(1, math.floor(min(table.mesh[-1], REACH) / _STEP) + 1)
    g = _WAVENUMBER_STEP * (part * _KNOTS_AT_A_TIME + np.arange(_KNOTS_AT_A_TIME))
    return (4 * np.pi * _STEP * r**2 * table(r)) @ spherical_jn(ell, r[:, None] * g)


@dataclasses.dataclass(frozen=True, eq=False)
class TabulatedChannel:
    ell: int
    projectors: Table
    coupling: Float[np.ndarray, "projectors projectors"]

    def transforms(self, g: Radial) -> Float[np.ndarray, "projectors *points"]:
        return self.projectors.transform(self.ell, g)


@dataclasses.dataclass(frozen=True, eq=False)
class Tabulated(Pseudopotential):
    symbol: str
    functional: str  # as its file spells it
    electrons: tuple[int, ...]
    short_range: Table  # the local potential, less -Z erf(r) / r
    channels: tuple[TabulatedChannel, ...]
    core: Table | None

    @property
    def has_core(self) -> bool:
        return self.core is not None

    def core_density(self, r: Radial) -> Radial:
        return np.zeros_like(r) if self.core is None else self.core(r)

    def core_transform(self, g: Radial) -> Radial:
        return np.zeros_like(g) if self.core is None else self.core.transform(0, g)

    def local(self, r: Radial) -> Radial:
        return self.short_range(r) - self.charge * erf(r) / r

    def local_transform(self, g: Radial) -> Radial:
        return self.short_range.transform(0, g) - self.charge * smeared_coulomb(g, 1.0)
