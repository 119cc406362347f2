"""What a problem is, and its gradient and Hessian by autodiff."""

import abc
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool

from gfjax import manifold
from gfjax._support.errors import InputError
from gfjax._support.trees import cast, full_precision, is_traced
from gfjax.manifold import Orbitals, Scalar, Square

Operator = Callable[[Orbitals], Orbitals]


class Point(eqx.Module):
    """Orbitals with their energy and Grassmann gradient, in the paper's scaling."""

    u: Orbitals
    energy: Scalar
    terms: dict[str, Scalar]
    gradient: Orbitals
    lagrange: Square  # Λ = Uᵀ ∇E, which is Uᵀ H U for a Kohn-Sham problem


class Problem(eqx.Module):
    """An energy of orthonormal columns that depends only on their span.

    Every leaf is an array, and padding any leaf with trailing zeros leaves the energy unchanged.
    """

    initial_orbitals: eqx.AbstractVar[Orbitals]

    # True if the energy takes any number of columns, and a further one feels H(ρ).
    has_hamiltonian: ClassVar[bool] = False

    @abc.abstractmethod
    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        """The named terms of the energy, by the plain formula even if U is not orthonormal."""

    @property
    def gradient_scale(self) -> Scalar | float:
        """The true derivative of the energy over the paper's gradient."""
        return 1.0

    @property
    def is_stack(self) -> bool:
        """Whether the arrays have a leading axis of members."""
        return False

    @property
    def basis_mask(self) -> Bool[Array, " basis"]:
        """Which rows of U are basis functions and not padding."""
        return jnp.ones(self.initial_orbitals.shape[-2], bool)

    def term_names(self) -> tuple[str, ...]:
        """The keys of `energy_terms`. Override this to save tracing the energy for them."""
        return tuple(jax.eval_shape(lambda: self.energy_terms(self.initial_orbitals)))

    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        """Apply a positive definite guess at the inverse Hessian to X. The caller projects."""
        return x

    @full_precision
    def energy(self, u: Orbitals) -> Scalar:
        """The total energy."""
        return _total(self.energy_terms(u))

    @full_precision
    def evaluate(self, u: Orbitals) -> Point:
        """The energy, its terms and the Grassmann gradient, in one pass."""
        return _point(u, *self._euclidean_gradient(u))

    def gradient(self, u: Orbitals) -> Orbitals:
        """The Grassmann gradient, (I - U Uᵀ) H U."""
        return self.evaluate(u).gradient

    @full_precision
    def linearize(self, u: Orbitals) -> tuple[Point, Operator]:
        """`evaluate`, and the Grassmann Hessian product that reuses its intermediate values."""
        euclidean, second, terms = jax.linearize(self._euclidean_gradient, u, has_aux=True)
        point = _point(u, euclidean, terms)

        @full_precision
        def hessian(d: Orbitals) -> Orbitals:
            return manifold.hessian_product(u, point.lagrange, second(d), d)

        return point, hessian

    def hessian_product(self, u: Orbitals, d: Orbitals) -> Orbitals:
        """The Grassmann Hessian at U applied to a tangent D."""
        return self.linearize(u)[1](d)

    def tangent_part(self, u: Orbitals, x: Orbitals) -> Orbitals:
        """The part of any X that is tangent at U and zero in the padding."""
        mask = self.basis_mask[:, None] & manifold.occupied(u)[..., None, :]
        return manifold.project(u, x * mask)

    def with_initial_orbitals(self, u: ArrayLike) -> Self:
        """The same problem, started from other orthonormal orbitals."""
        old = self.initial_orbitals
        new = jnp.asarray(u)
        if new.shape != old.shape:
            raise InputError(f"The initial orbitals have shape {new.shape}; give {old.shape}.")
        if not is_traced((old, new)):
            check_orthonormal(new, np.asarray(manifold.occupied(old)), old.dtype)
        return eqx.tree_at(lambda p: p.initial_orbitals, self, new.astype(old.dtype))

    def astype(self, dtype: DTypeLike) -> Self:
        """The same problem in float32 or float64."""
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise InputError(f"{np.dtype(dtype)} is not supported; use float32 or float64.")
        problem = cast(self, dtype)
        u = problem.initial_orbitals
        if u.dtype.itemsize <= self.initial_orbitals.dtype.itemsize:
            return problem
        for _ in range(2):  # or the flow would keep float32's error in orthonormality
            u = 1.5 * u - 0.5 * u @ (u.mT @ u)
        return eqx.tree_at(lambda p: p.initial_orbitals, problem, u)

    def _euclidean_gradient(self, u: Orbitals) -> tuple[Orbitals, dict[str, Scalar]]:
        def total_and_terms(v: Orbitals) -> tuple[Scalar, dict[str, Scalar]]:
            terms = self.energy_terms(v)
            return _total(terms), terms

        derivative, terms = jax.grad(total_and_terms, has_aux=True)(u)
        return derivative / self.gradient_scale, terms


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX's float64 was switched off after gfjax was imported. Switch it on with "
            "jax.config.update('jax_enable_x64', True); for float32, use problem.astype."
        )


def check_orthonormal(u: Orbitals | np.ndarray, columns: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse orbitals unless the given columns are orthonormal and the others zero."""
    values = np.asarray(u)
    if np.iscomplexobj(values):
        raise InputError("The initial orbitals are complex; gfjax works with real orbitals.")
    if not np.isfinite(values).all():
        raise InputError("The initial orbitals hold NaN or infinity; give finite numbers.")
    values = values.astype(np.float64)
    error = np.linalg.norm(values.mT @ values - np.eye(u.shape[-1]) * columns[..., None])
    if error > (1e-9 if np.dtype(dtype) == np.float64 else 1e-4):
        raise InputError(
            f"The initial orbitals are not orthonormal (‖UᵀU - I‖ = {error:.1e}), and the flow "
            "would keep that error. Orthonormalise them first, for example with numpy.linalg.qr."
        )


def _total(terms: dict[str, Scalar]) -> Scalar:
    return jnp.sum(jnp.stack([terms[name] for name in sorted(terms)]))


def _point(u: Orbitals, euclidean: Orbitals, terms: dict[str, Scalar]) -> Point:
    lagrange = u.mT @ euclidean
    return Point(u, _total(terms), terms, euclidean - u @ lagrange, lagrange)
