"""A rough spherical pseudo-atom, whose orbitals and density seed the initial guess."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from gfjax.dft.pseudo.gth import gaussian_transform
from gfjax.dft.pseudo.potential import Pseudopotential, Radial

_STEP = 0.04
_R = np.exp(np.arange(math.log(2e-3), math.log(16.0), _STEP))
_WEIGHTS = _STEP * _R**3  # for ∫ f r² dr
_EXPONENTS = 0.04 * 2.0 ** np.arange(11)
_CONFINEMENT = (_R / 4.5) ** 4  # orbitals in molecules are tighter than in free atoms
_FAINT = 1e-5  # electrons per bohr³
_CYCLES, _MIXING = 40, 0.3


@dataclasses.dataclass(frozen=True, eq=False)
class PseudoAtom:
    """Radial orbitals, as an angular momentum and a contraction of Gaussians, and the density."""

    orbitals: tuple[tuple[int, Float[np.ndarray, " exponents"]], ...]
    density: Radial

    def orbital_transforms(self, g: Radial) -> list[tuple[int, Radial]]:
        distinct, where = np.unique(g, return_inverse=True)
        return [
            (ell, (contraction @ gaussian_transform(ell, 0, _EXPONENTS[:, None], distinct))[where])
            for ell, contraction in self.orbitals
        ]

    def density_at(self, r: Radial) -> Radial:
        """Positive everywhere: far out, where the basis leaves only noise, it falls as e^(-2r)."""
        last = np.flatnonzero(self.density > _FAINT)[-1]
        logarithm = np.log(np.maximum(self.density[: last + 1], 1e-3 * _FAINT))
        beyond = np.clip(r - _R[last], 0, 100)
        return np.exp(np.interp(r, _R[: last + 1], logarithm) - 2 * beyond)

    def density_transform(self, g: Radial) -> Radial:
        knots = np.linspace(0, g.max(), 400)
        table = 4 * np.pi * np.sinc(knots[:, None] * _R / np.pi) @ (_WEIGHTS * self.density)
        return np.interp(g, knots, table)


def rough_xc_potential(density: np.ndarray) -> np.ndarray:
    """Slater's Xα potential, with α = 0.8 to stand in for correlation too."""
    return -1.2 * np.cbrt(3 / np.pi * np.maximum(density, 0))


@functools.cache
def solve_atom(potential: Pseudopotential) -> PseudoAtom:
    """The occupied shells of the confined atom, by a fixed number of damped SCF cycles."""
    problems = {
        ell: _radial_problem(potential, ell) for ell, n in enumerate(potential.electrons) if n
    }
    density = potential.charge * np.exp(-(_R**2)) / np.pi**1.5
    for _ in range(_CYCLES):
        shell_charges = 4 * np.pi * _WEIGHTS * density
        screening = (1 / np.maximum(_R[:, None], _R)) @ shell_charges + rough_xc_potential(density)
        orbitals, new = [], np.zeros_like(density)
        for ell, (contractions, values, core) in problems.items():
            _, vectors = np.linalg.eigh(core + (values * _WEIGHTS * screening) @ values.T)
            capacity, electrons = 2 * (2 * ell + 1), potential.electrons[ell]
            for n in range(math.ceil(electrons / capacity)):
                occupation = min(capacity, electrons - n * capacity)
                new += occupation * (vectors[:, n] @ values) ** 2 / (4 * np.pi)
                orbitals.append((ell, vectors[:, n] @ contractions))
        density += _MIXING * (new - density)
    return PseudoAtom(tuple(orbitals), density)


def _radial_problem(potential: Pseudopotential, ell: int) -> tuple[np.ndarray, ...]:
    """An orthonormal radial basis (its contractions and values), and the bare Hamiltonian."""
    a = _EXPONENTS[:, None]
    gaussians = _R**ell * np.exp(-a * _R**2)
    scale = (gaussians**2 @ _WEIGHTS) ** -0.5
    overlap = (gaussians * _WEIGHTS) @ gaussians.T * scale * scale[:, None]
    contractions = np.linalg.inv(np.linalg.cholesky(overlap)) * scale
    values = contractions @ gaussians
    slopes = contractions @ (gaussians * (ell / _R - 2 * a * _R))
    local = potential.local(_R) + _CONFINEMENT + ell * (ell + 1) / (2 * _R**2)
    core = (slopes * _WEIGHTS) @ slopes.T / 2 + (values * _WEIGHTS * local) @ values.T
    for channel in potential.channels:
        if channel.ell == ell:
            overlaps = (values * _WEIGHTS) @ channel.projectors(_R).T
            core += overlaps @ channel.coupling @ overlaps.T
    return contractions, values, core
