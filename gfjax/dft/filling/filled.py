"""A problem whose energy is another's, at columns that are weighted by their occupations."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from gfjax._support.trees import full_precision
from gfjax.dft.kohn_sham import KohnShamProblem, Populations
from gfjax.manifold import Orbitals, Scalar

# What the base problem knows of the system, and what it computes from orbitals
_SETTINGS = ("molecule", "functional", "origin", "orthonormalizer", "positions", "field")
_OBSERVABLES = ("coefficients", "density_matrix", "density", "orbital_values")


class FilledProblem(KohnShamProblem):
    """Every term of `base` is a function of C Cᵀ, so occupations f enter as the columns U √f."""

    base: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def weighted(self, u: Orbitals) -> Orbitals:
        """The columns that `base` takes."""

    @abc.abstractmethod
    def over(self, base: Any) -> Self:
        """This problem, started where `base`, which differs only in its start, would start."""

    @abc.abstractmethod
    def determinant(self, u: Orbitals) -> Orbitals:
        """The orthonormal orbitals of `base` that are nearest to U. Not for traced code."""

    @full_precision
    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        return self.base.energy_terms(self.weighted(u))

    def term_names(self) -> tuple[str, ...]:
        return self.base.term_names()

    def shared_settings(self) -> dict[str, Any]:
        return self.base.shared_settings()

    def starts(self, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        return ((label, self.over(base)) for label, base in self.base.starts(random))

    def hops(self, u: Orbitals, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        hops = self.base.hops(self.determinant(u), random)
        return ((label, self.over(base)) for label, base in hops)

    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        return self.base.dipole(self.weighted(u))

    def forces(self, u: Orbitals) -> Float[Array, "atoms 3"]:
        return self.base.forces(self.weighted(u))

    def populations(self, u: Orbitals) -> Populations | None:
        return self.base.populations(self.weighted(u))

    def orbitals_by_spin(self, u: Orbitals) -> Float[np.ndarray, "2 basis orbitals"]:
        return self.base.orbitals_by_spin(self.weighted(u))

    def with_positions(self, positions: ArrayLike) -> Self:
        return dataclasses.replace(self, base=self.base.with_positions(positions))  # type: ignore[call-arg]

    def with_field(self, field: ArrayLike) -> Self:
        return dataclasses.replace(self, base=self.base.with_field(field))  # type: ignore[call-arg]

    @property
    def has_empty_levels(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        if name in _SETTINGS:
            return getattr(self.base, name)
        if name in _OBSERVABLES:
            observe = getattr(self.base, name)
            return lambda u: observe(self.weighted(u))
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
