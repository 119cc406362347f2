"""Smearing: the free energy E - σ S, minimised over orbitals and occupations together.

The basis gains one spare row for each column. The columns W = [W₁; W₂] stay orthonormal, and only
W₁ holds electrons, so the density matrix W₁ W₁ᵀ has its occupations between 0 and 1 by itself.
The free energy depends on the span of W alone, and Cayley steps move the occupations too.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from gfjax._support.errors import InputError
from gfjax._support.lapack import eigh, inverse_cholesky, solve
from gfjax._support.linalg import eigenvalues, matrix_function, trace_of
from gfjax._support.trees import full_precision, ratio
from gfjax.dft.filling.entropy import ENTROPY_PARTS
from gfjax.dft.filling.filled import FilledProblem
from gfjax.dft.kohn_sham import spin_blocks
from gfjax.flow.solution import Solution
from gfjax.manifold import Orbitals, Scalar, Square, occupied
from gfjax.problem import Point

# In a wide gap no level is near μ, and the count of electrons cannot fix it. This many electrons
# for each unit of the shift may then go to a reservoir at the guessed μ.
_SLACK = 1e-8
# The free energy is flat along the shift, so a penalty keeps that at zero. At half the gap (Ha), it
# makes the sum quadratic in the amplitudes of particles and holes.
_SHIFT_COST = 0.3
_LEAST_DEPTH = 0.2  # Ha, in the preconditioner
_RESOLVED = 1e-6  # an orbital that holds less is not determined
_NEARLY_EMPTY = 1e-5


class _Ensemble(NamedTuple):
    columns: Orbitals  # C, with the density matrix C Cᵀ
    particles: Square  # with the occupations f as eigenvalues
    holes: Square  # 1 - f
    restraint: Scalar  # zero at a solution, but for the slack


class Smeared(FilledProblem):
    """`energy` is the free energy. Its term "entropy" is -σ S."""

    initial_orbitals: Orbitals
    occupation: Scalar
    width: Scalar
    electrons: Float[Array, " spin"]  # over `occupation`
    potential: Float[Array, " spin"]  # μ, as guessed
    is_basis: Bool[Array, " rows"]
    is_spare: Bool[Array, " rows"]
    base: Any
    method: str = eqx.field(static=True)
    fixes_spin: bool = eqx.field(static=True)

    pads_with_zeros: ClassVar[bool] = True
    # Turning the spare rows changes nothing. Those circles can be tight, and so look curved.
    stability_coarsening: ClassVar[float] = 100.0
    faked_curvature: ClassVar[float] = 1e5

    @full_precision
    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        ensemble, part = self._ensemble(u), ENTROPY_PARTS[self.method]
        entropy = trace_of(part, jnp.stack([ensemble.particles, ensemble.holes]))
        smearing = self.occupation * (ensemble.restraint - self.width * entropy)
        return self.base.energy_terms(ensemble.columns) | {"entropy": smearing}

    def term_names(self) -> tuple[str, ...]:
        return (*self.base.term_names(), "entropy")

    @eqx.filter_jit
    def weighted(self, u: Orbitals) -> Orbitals:
        return self._ensemble(u).columns

    @eqx.filter_jit
    def occupations(self, u: Orbitals) -> Float[Array, "*spin orbitals"]:
        """The electrons in each orbital that is carried, in descending order."""
        f = jnp.clip(eigenvalues(self._ensemble(u).particles)[..., ::-1], 0, 1)
        return self.occupation * f.reshape(u.shape[:-2] + u.shape[-1:])

    def natural_orbitals(self, u: Orbitals) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal orbitals of each spin block, and their occupations from 1 down to 0."""
        columns = np.asarray(spin_blocks(self.weighted(u)))
        orbitals, amplitudes, _ = np.linalg.svd(columns, full_matrices=False)
        return orbitals, np.minimum(amplitudes**2, 1)

    def determinant(self, u: Orbitals) -> Orbitals:
        start = np.asarray(self.base.initial_orbitals)
        orbitals = self.natural_orbitals(u)[0][..., : start.shape[-1]]
        return jax.device_put(orbitals.reshape(start.shape) * start.any(axis=-2, keepdims=True))

    def over(self, base: Any) -> Self:
        from gfjax.dft.filling.start import smeared

        bands = min(self.initial_orbitals.shape[-1], base.initial_orbitals.shape[-2])
        new: Any = smeared(base, float(self.width), self.method, bands, self.fixes_spin)
        is_moved = not np.array_equal(base.positions, self.base.positions)
        # The starts of a search share one energy, in which the guess of μ has a tiny part.
        return new if is_moved else dataclasses.replace(new, potential=self.potential)

    def with_coefficients(self, coefficients: Any, source: Any = None) -> Self:
        """Started from a determinant, smeared. `with_initial_orbitals` keeps occupations too."""
        return self.over(self.base.with_coefficients(coefficients, source))

    def astype(self, dtype: DTypeLike) -> Self:
        if np.dtype(dtype) == np.float32:
            raise InputError("Smearing needs float64, to resolve small occupations; drop float32.")
        return super().astype(dtype)

    def describe(self) -> dict[str, Any]:
        settings = {"smearing": float(self.width), "smearing_method": self.method}
        bands = {"bands": self.initial_orbitals.shape[-1], "fix_spin": self.fixes_spin}
        return self.base.describe() | settings | bands

    def analyse(self, state: Solution | Orbitals) -> dict[str, Any]:
        """Also `occupations`, `entropy` (S/k) and, of a solution, `energy_at_zero_width`."""
        found = super().analyse(state)
        if not isinstance(state, Solution):
            return found | {"occupations": np.asarray(self.occupations(state)).tolist()}
        smearing = float(state.energy_terms["entropy"])
        return found | {
            "occupations": np.asarray(self.occupations(state.orbitals)).tolist(),
            "entropy": max(-smearing / float(self.width), 0.0),
            "energy_at_zero_width": float(state.energy) - smearing / 2,
        }

    def doubt(self, u: Orbitals) -> str | None:
        bands, least = u.shape[-1], float(np.max(np.asarray(self.occupations(u))[..., -1]))
        if least < _NEARLY_EMPTY or bands == int(np.sum(self.base.basis_mask)):
            return None
        return (
            f"The highest of the {bands} orbitals that are carried holds {least:.1e} electrons, so "
            "the free energy is too high. Raise bands, or lower the smearing."
        )

    @property
    def basis_mask(self) -> Bool[Array, " rows"]:
        return self.is_basis | self.is_spare

    @full_precision
    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        """The base's on the basis. A hole in a spare row costs its depth below μ."""
        w = self._in_basis(u)
        levels = lagrange - self.potential.reshape(*u.shape[:-2], 1, 1) * (w.mT @ w)
        moved = self.base.precondition(w, levels, self._in_basis(x))
        moved = jnp.zeros_like(x).at[..., : moved.shape[-2], :].set(moved)
        inverse_depth = matrix_function(lambda e: (e**2 + _LEAST_DEPTH**2) ** -0.5, levels)
        return moved * self.is_basis[:, None] + x * self.is_spare[:, None] @ inverse_depth

    def orbital_energies(self, point: Point) -> Float[Array, "*spin orbitals"]:
        """The levels that hold electrons, ascending, then zeros. Λ is f ε among the orbitals."""
        w = self._in_basis(point.u)
        f, rotation = eigh(w.mT @ w)
        is_known = f > _RESOLVED
        rotation *= (
            ratio(1, jnp.sqrt(jnp.where(is_known, f, 1)), 0)[..., None, :] * is_known[..., None, :]
        )
        levels = rotation.mT @ point.lagrange @ rotation
        far = jax.lax.stop_gradient(1 + jnp.linalg.norm(levels.ravel()))
        values = eigenvalues(levels + far * ~is_known[..., None] * jnp.eye(f.shape[-1]))
        return values * is_known[..., ::-1]

    def _in_basis(self, u: Orbitals) -> Orbitals:
        return (u * self.is_basis[:, None])[..., : self.base.initial_orbitals.shape[-2], :]

    def _ensemble(self, u: Orbitals) -> _Ensemble:
        """Scale W₁ by exp(a/2) and orthonormalise, with the shift a that gives the electrons.

        That moves every f along a Fermi function, as a change of μ by σ a would.
        """
        w = spin_blocks(u)
        identity = jnp.eye(w.shape[-1])
        inside, spare = self._in_basis(w), w * self.is_spare[:, None]
        particles, holes = inside.mT @ inside, spare.mT @ spare
        padding = identity * ~occupied(w)[..., None]
        shift = self._shift(particles, holes + padding)
        scale = jnp.exp(shift)[:, None, None]
        whiten = inverse_cholesky(scale * particles + holes + padding)
        # On the manifold this is I. Off it, it keeps the energy's plain growth, so Λ holds levels.
        growth = (identity + particles + holes) / 2
        columns = inside @ (jnp.sqrt(scale) * growth @ whiten.mT)
        particles, holes = whiten @ (scale * particles) @ whiten.mT, whiten @ holes @ whiten.mT
        excess = jnp.trace(particles, axis1=1, axis2=2) - self.electrons
        softness = jnp.sum(particles * holes, axis=(1, 2)) + _SLACK
        restraint = _SHIFT_COST * softness * (jnp.cosh(shift) - 1) - self.potential * excess
        columns = columns.reshape(*u.shape[:-2], *columns.shape[1:])
        return _Ensemble(columns, particles, holes, jnp.sum(restraint))

    def _shift(self, particles: Square, holes: Square) -> Float[Array, " spin"]:
        """By bisection. Two Newton steps from the root then give it three exact derivatives."""

        def pooled(x: Float[Array, " spin"]) -> Float[Array, " spin"]:
            return x if self.fixes_spin else jnp.broadcast_to(jnp.mean(x), x.shape)

        def newton(a: Array, _: None) -> tuple[Array, None]:
            scaled = jnp.exp(a)[:, None, None] * particles
            f = solve(scaled + holes, scaled)
            count = jnp.trace(f, axis1=1, axis2=2)
            slope = count - jnp.sum(f * f.mT, axis=(1, 2))
            return a - pooled(count - self.electrons + _SLACK * a) / pooled(slope + _SLACK), None

        fixed, rest = jax.lax.stop_gradient((particles, holes))
        whiten = inverse_cholesky(fixed + rest)
        f = jnp.clip(eigenvalues(whiten @ fixed @ whiten.mT), 0, 1)
        electrons = jax.lax.stop_gradient(self.electrons)

        def bisect(a: Array, reach: Scalar) -> tuple[Array, None]:
            scaled = jnp.exp(a)[:, None] * f
            excess = jnp.sum(scaled / (scaled + 1 - f), axis=1) - electrons + _SLACK * a
            return a - reach * jnp.sign(pooled(excess)), None

        reaches = jnp.asarray(12 * 0.5 ** np.arange(36))
        root = jax.lax.scan(bisect, jnp.zeros_like(electrons), reaches)[0]
        return jax.lax.scan(newton, root, length=2)[0]
