"""What a norm-conserving pseudopotential is: V(r) + Σ |βᵢ Yₗₘ⟩ Dᵢⱼ ⟨βⱼ Yₗₘ|, in Hartree.

The transform of a radial function with angular momentum l is 4π ∫ jₗ(Gr) f(r) r² dr.
"""

import abc
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float

Radial = Float[np.ndarray, "*points"]
# Angular momentum, a radial transform at the wavenumbers asked for, and a number to carry along
Shell = tuple[int, Radial, float]


class Channel(Protocol):
    """The projectors of one angular momentum."""

    @property
    def ell(self) -> int: ...

    @property
    def coupling(self) -> Float[np.ndarray, "projectors projectors"]: ...

    def projectors(self, r: Radial) -> Float[np.ndarray, "projectors *points"]: ...

    def transforms(self, g: Radial) -> Float[np.ndarray, "projectors *points"]: ...


class Pseudopotential(abc.ABC):
    """One element's potential."""

    electrons: tuple[int, ...]  # valence electrons by angular momentum
    channels: Sequence[Channel]

    @property
    def charge(self) -> int:
        return sum(self.electrons)

    @property
    def projector_count(self) -> int:
        return sum((2 * channel.ell + 1) * len(channel.coupling) for channel in self.channels)

    @property
    def has_core(self) -> bool:
        """Whether a core density is added to the valence density in the functional."""
        return False

    def core_density(self, r: Radial) -> Radial:
        return np.zeros_like(r)

    def core_transform(self, g: Radial) -> Radial:
        return np.zeros_like(g)

    @abc.abstractmethod
    def local(self, r: Radial) -> Radial: ...

    @abc.abstractmethod
    def local_transform(self, g: Radial) -> Radial:
        """At G = 0, what is left once the background has cancelled the Coulomb tail."""

    def projector_shells(self, g: Radial) -> list[Shell]:
        """The projectors that make each coupling matrix diagonal, with its eigenvalues."""
        shells: list[Shell] = []
        for channel in self.channels:
            weights, vectors = np.linalg.eigh(channel.coupling)
            radials = vectors.T @ channel.transforms(g)
            shells += [(channel.ell, f, weight) for f, weight in zip(radials, weights, strict=True)]
        return shells


def smeared_coulomb(g: Radial, exponent: float) -> Radial:
    """The transform of erf(√a r) / r. At G = 0, its limit less that of 1 / r."""
    smeared = np.exp(-(g**2) / (4 * exponent)) / np.where(g > 0, g**2, 1)
    return 4 * np.pi * np.where(g > 0, smeared, -1 / (4 * exponent))
