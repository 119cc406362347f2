"""What every Kohn-Sham problem has, whatever its discretisation."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Problem


class KohnShamProblem(Problem):
    """Orbitals that hold electrons: one matrix if restricted, two stacked if unrestricted.

    In a batch with unrestricted members, a restricted one keeps `occupation` 2 and has an empty
    second block, so that it follows the same path as it would alone.
    """

    occupation: eqx.AbstractVar[Scalar]  # electrons per orbital
    has_hamiltonian: ClassVar[bool] = True

    @property
    def gradient_scale(self) -> Scalar:
        return 2 * self.occupation

    @property
    def is_stack(self) -> bool:
        return self.occupation.ndim > 0

    @property
    def unrestricted(self) -> bool:
        return self.initial_orbitals.ndim == 3

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """The settings that define this problem, as JSON values. Not for traced code."""

    @abc.abstractmethod
    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        """The dipole moment of nuclei and electrons, in atomic units."""


def spin_blocks(u: Orbitals) -> Float[Array, "spin basis orbitals"]:
    """Give restricted orbitals a spin axis of length one."""
    return u if u.ndim == 3 else u[None]


def spin_densities(
    per_block: Float[Array, "spin *rest"], occupation: Scalar
) -> Float[Array, "spin *rest"]:
    """From Σᵢ|uᵢ|² of each block (or its gradient): the total if one block, else up and down."""
    if len(per_block) == 1:
        return occupation * per_block
    return jnp.stack([per_block[0], per_block[1] + (occupation - 1) * per_block[0]])
