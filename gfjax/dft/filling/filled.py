"""A problem whose energy is another's, at columns that are weighted by their occupations."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from gfjax._support.errors import InputError
from gfjax._support.trees import full_precision, is_traced, stop_gradient
from gfjax.dft.kohn_sham import KohnShamProblem, Populations
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import losses_between

# What the base problem knows of the system, and what it computes from orbitals
_SETTINGS = ("molecule", "functional", "origin", "orthonormalizer", "positions", "field")
_OBSERVABLES = ("coefficients", "density_matrix", "density", "orbital_values")
_OTHER_BASIS = (
    "At these positions another number of basis functions is pruned, so a smeared or restricted "
    "open-shell problem needs a new start. Call with_positions outside jit and vmap."
)


class FilledProblem(KohnShamProblem):
    """Every term of `base` is a function of C Cᵀ, so occupations f enter as the columns U √f."""

    base: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def weighted(self, u: Orbitals) -> Orbitals:
        """The columns that `base` takes."""

    @abc.abstractmethod
    def over(self, base: Any) -> Self:
        """This problem, started where `base`, which has the same electrons, would start."""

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

    def on_cores(self, devices: Sequence[Any]) -> Self:
        return dataclasses.replace(self, base=self.base.on_cores(devices))  # type: ignore[call-arg]

    def starts(self, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        starts = self.base.with_start_given(False).starts(random)
        return ((label, self.over(base)) for label, base in starts)

    def hops(self, u: Orbitals, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        hops = self.base.with_start_given(False).hops(self.determinant(u), random)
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
        """Moved as `base` is. If that takes a new guess, so does this, except under jit or vmap."""
        old, base = self.base, self.base.with_positions(positions)
        if base.initial_orbitals is old.initial_orbitals:
            return dataclasses.replace(self, base=base)  # type: ignore[call-arg]
        if not is_traced(known := stop_gradient(base)):  # as it is under grad
            return dataclasses.replace(self.over(known), base=base)  # type: ignore[call-arg]
        # A new start takes dense work on the host, and its shape may differ.
        if base.basis_mask.shape != old.basis_mask.shape:
            raise InputError(_OTHER_BASIS)
        is_other = jnp.any(base.basis_mask != old.basis_mask)
        start = eqx.error_if(self.initial_orbitals, is_other, _OTHER_BASIS, on_error="raise")
        return dataclasses.replace(self, base=base, initial_orbitals=start)  # type: ignore[call-arg]

    def losses_from_start(self, u: Orbitals) -> Float[Array, "*spin orbitals"]:
        return losses_between(self.weighted(self.initial_orbitals), self.weighted(u))

    def with_start_given(self, is_given: bool) -> Self:
        return dataclasses.replace(self, base=self.base.with_start_given(is_given))  # type: ignore[call-arg]

    @property
    def orbitals_advice(self) -> str:  # type: ignore[override]
        return self.base.orbitals_advice

    @property
    def start_is_given(self) -> bool:
        return self.base.start_is_given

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
