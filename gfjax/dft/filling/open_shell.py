"""ROHF and ROKS: one set of orbitals, of which the first hold two electrons and the rest one.

Mixing a closed orbital with an open one changes the energy, so this is a Stiefel problem.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gfjax._support.linalg import eigenvalues
from gfjax._support.trees import full_precision
from gfjax.dft.filling.filled import FilledProblem
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.manifold import Orbitals, Scalar, Square, norm, occupied, project
from gfjax.problem import Point


class RestrictedOpenShell(FilledProblem):
    """The energy of the unrestricted `base`, where the minority spin has only closed orbitals."""

    initial_orbitals: Orbitals
    occupation: Scalar
    shells: Bool[Array, "2 orbitals"]  # which columns each spin has
    base: Any

    invariant: ClassVar[bool] = False
    pads_with_zeros: ClassVar[bool] = True

    def weighted(self, u: Orbitals) -> Orbitals:
        return u * self.shells[:, None, :]

    def determinant(self, u: Orbitals) -> Orbitals:
        return self.weighted(u)

    def over(self, base: Any) -> Self:
        return restricted_open_shell(base)  # type: ignore[return-value]

    def with_coefficients(self, coefficients: Any, source: Any = None) -> Self:
        """Started from PySCF's occupied orbitals: the closed ones, then the open ones."""
        return self.over(self.base.with_coefficients(coefficients, source))

    def describe(self) -> dict[str, Any]:
        return self.base.describe() | {"unrestricted": False}

    @property
    def rotations(self) -> Bool[Array, "orbitals orbitals"]:
        closed, is_open = self._kinds
        return (closed[:, None] & is_open) | (is_open[:, None] & closed)

    @property
    def basis_mask(self) -> Bool[Array, " basis"]:
        return self.base.basis_mask

    @full_precision
    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        """The unrestricted preconditioner, with each rotation given to the spins that feel it.

        Both feel a closed orbital turn into an empty one, the majority an open one do so, and the
        minority a closed one turn into an open one.
        """
        closed, is_open = self._kinds
        shares = self.shells * jnp.where(closed, 0.5, 1).astype(u.dtype)
        is_minority = jnp.any(is_open & ~self.shells, axis=1)
        mixes = is_minority[:, None, None] & is_open[:, None] & closed

        def merged(by_spin: Orbitals) -> Orbitals:
            turn = jnp.sum(u.mT @ by_spin * mixes, axis=0)
            return project(u, jnp.sum(by_spin * shares[:, None], axis=0)) + u @ (turn - turn.mT)

        (split,) = jax.linear_transpose(merged, self.weighted(u))(x)
        levels = self._levels(lagrange) * self.shells[:, None] * self.shells[..., None]
        # This problem's gradient is scaled as a restricted one's, which halves the Hessian.
        return 2 * merged(self.base.precondition(self.weighted(u), levels, split))

    def orbital_energies(self, point: Point) -> Float[Array, " orbitals"]:
        """The closed levels of the two spins' mean Fock matrix, then the majority's open ones."""
        closed, is_open = self._kinds
        levels = self._levels(point.lagrange)
        offsets = (1 + 2 * norm(levels)) * jnp.where(closed, 0, jnp.where(is_open, 1, 2))
        offsets = jax.lax.stop_gradient(offsets.astype(levels.dtype))
        return (eigenvalues(levels + jnp.diag(offsets)) - offsets) * occupied(point.u)

    @property
    def _kinds(self) -> tuple[Bool[Array, " orbitals"], Bool[Array, " orbitals"]]:
        return self.shells[0] & self.shells[1], self.shells[0] ^ self.shells[1]

    def _levels(self, lagrange: Square) -> Square:
        """Λ within each shell. Its open block is half of a Fock matrix."""
        closed, is_open = self._kinds
        return lagrange * (closed[:, None] & closed) + 2 * lagrange * (is_open[:, None] & is_open)


def restricted_open_shell(base: KohnShamProblem) -> RestrictedOpenShell:
    """From an unrestricted problem. Its start gives natural orbitals, which start this one."""
    blocks = np.asarray(base.initial_orbitals)
    shells = np.asarray(blocks.any(axis=1))
    major, minor = blocks[np.argsort(~shells[:, -1], kind="stable")].astype(float)
    count = int(shells.all(axis=0).sum())
    left, cosines, right = np.linalg.svd(major.T @ minor[:, :count])
    major = major @ left
    closed = major[:, :count] + minor[:, :count] @ right.T
    u = np.hstack([closed / np.sqrt(2 + 2 * cosines), major[:, count:]])
    u = u @ (1.5 * np.eye(len(u.T)) - 0.5 * u.T @ u)
    start, two = jax.device_put((u.astype(blocks.dtype), np.array(2, blocks.dtype)))
    return RestrictedOpenShell(
        initial_orbitals=start, occupation=two, shells=jax.device_put(shells), base=base
    )
