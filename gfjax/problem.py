"""What a problem is, with its gradient and Hessian by autodiff."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from gfjax import manifold
from gfjax._support.checks import check_orthonormal
from gfjax._support.errors import InputError
from gfjax._support.linalg import eigenvalues
from gfjax._support.methods import JittableMethods
from gfjax._support.padding import Shape
from gfjax._support.printing import ShowsNumbers
from gfjax._support.traces import holds_user_code
from gfjax._support.trees import cast, full_precision, is_sharded, is_traced
from gfjax.manifold import Orbitals, Scalar, Square, skew_part, symmetric_part

Operator = Callable[[Orbitals], Orbitals]


class Point(ShowsNumbers):
    """Orbitals with their energy and its gradient on the manifold, in the paper's scaling."""

    u: Orbitals
    energy: Scalar
    terms: dict[str, Scalar]
    gradient: Orbitals
    lagrange: Square  # Λ = Uᵀ ∇E, which is Uᵀ H U for a Kohn-Sham problem


class Problem(JittableMethods):
    """An energy of orthonormal columns: the base class of all problems.

    A subclass declares the field `initial_orbitals` and writes `energy_terms`. It may also write
    `precondition`. Gradients and Hessian products come from autodiff.

    Attributes:
        initial_orbitals: Where a flow starts: `(basis, orbitals)`, or a stack of spin blocks.
        invariant: Whether the energy depends only on the span of the columns. Set it to False in
            a subclass whose energy changes when they rotate.

    Example:
        >>> import gfjax, jax, jax.numpy as jnp
        >>> class Levels(gfjax.Problem):
        ...     initial_orbitals: jax.Array
        ...     levels: jax.Array
        ...
        ...     def energy_terms(self, u):
        ...         return {"levels": jnp.sum(self.levels[:, None] * u**2)}
        >>> print(gfjax.solve(Levels(jnp.full((4, 1), 0.5), jnp.arange(1.0, 5))).energy.round(6))
        1.0
    """

    initial_orbitals: eqx.AbstractVar[Orbitals]

    invariant: ClassVar[bool] = True
    has_hamiltonian: ClassVar[bool] = False  # the energy is in Ha, its preconditioner to scale
    # For `stable=True`: the curvature that a unit gradient can fake in a zero mode, and a factor on
    # the threshold below which a mode counts as one.
    faked_curvature: ClassVar[float] = 10.0
    stability_coarsening: ClassVar[float] = 1.0
    pads_with_zeros: ClassVar[bool] = False  # trailing zeros in any leaf change nothing
    orbitals_advice: ClassVar[str] = ""  # ends the refusal of wrong initial orbitals

    @abc.abstractmethod
    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        """The named terms of the energy, by the plain formula even if `u` is not orthonormal."""

    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        """A positive definite guess at the inverse Hessian on `x`, given Λ = Uᵀ∇E at `u`."""
        return x

    @full_precision
    def energy(self, u: Orbitals) -> Scalar:
        """The total energy of the orbitals `u`."""
        return _total(self.energy_terms(u))

    def gradient(self, u: Orbitals) -> Orbitals:
        """The gradient on the manifold, ∇E - U sym(Uᵀ∇E). For Kohn-Sham it is (I - U Uᵀ) H U."""
        return self.evaluate(u).gradient

    def hessian_product(self, u: Orbitals, d: Orbitals) -> Orbitals:
        """The Hessian on the manifold at `u`, applied to the tangent `d`."""
        return self.linearize(u)[1](d)

    def with_initial_orbitals(self, u: ArrayLike) -> Self:
        """The same problem, started from `u`: orthonormal, and shaped like `initial_orbitals`."""
        old, new, advice = self.initial_orbitals, jnp.asarray(u), self.orbitals_advice
        if new.shape != old.shape:
            fault = f"The initial orbitals have shape {new.shape}; give {old.shape}."
            raise InputError(f"{fault} {advice}".strip())
        if not is_traced((old, new)):
            check_orthonormal(new, np.any(np.asarray(old) != 0, axis=-2), old.dtype, advice)
            if is_sharded((old, new)) and new.sharding != getattr(old, "sharding", None):
                new = jax.device_put(np.asarray(new), old.sharding if is_sharded(old) else None)
        return eqx.tree_at(lambda p: p.initial_orbitals, self, new.astype(old.dtype))

    def astype(self, dtype: DTypeLike) -> Self:
        """The same problem in `dtype`, which is float32 or float64."""
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise InputError(f"{np.dtype(dtype)} is not supported; use float32 or float64.")
        problem = cast(self, dtype)
        u = problem.initial_orbitals
        if u.dtype.itemsize <= self.initial_orbitals.dtype.itemsize:
            return problem
        for _ in range(2):  # or the flow would keep float32's error in orthonormality
            u = 1.5 * u - 0.5 * u @ (u.mT @ u)
        return eqx.tree_at(lambda p: p.initial_orbitals, problem, u)

    # What the flow asks of a problem.

    @full_precision
    def evaluate(self, u: Orbitals) -> Point:
        """The energy, its terms and the gradient, in one pass."""
        return self._point(u, *self.euclidean_gradient(u))

    @full_precision
    def linearize(self, u: Orbitals) -> tuple[Point, Operator]:
        """`evaluate`, and the Hessian product that reuses its intermediate values."""
        euclidean, second, terms = jax.linearize(self.euclidean_gradient, u, has_aux=True)
        point = self._point(u, euclidean, terms)
        return point, full_precision(lambda d: self.curved(point, d, second(d)))

    def euclidean_gradient(self, u: Orbitals) -> tuple[Orbitals, dict[str, Scalar]]:
        """∇E in the paper's scaling, and the terms of the energy."""

        def total_and_terms(v: Orbitals) -> tuple[Scalar, dict[str, Scalar]]:
            terms = self.energy_terms(v)
            return _total(terms), terms

        derivative, terms = jax.grad(total_and_terms, has_aux=True)(u)
        return derivative / self.gradient_scale, terms

    def curved(self, point: Point, d: Orbitals, euclidean: Orbitals) -> Orbitals:
        """The Hessian on the manifold, from the Euclidean one: P(∇²E[D] - D Λ)."""
        if self.invariant:
            return manifold.hessian_product(point.u, point.lagrange, euclidean, d)
        return self.project(point.u, euclidean - d @ point.lagrange)

    def project(self, u: Orbitals, x: Orbitals) -> Orbitals:
        """P X: the part of X that leaves the span of U, and any rotation that matters."""
        if self.invariant:
            return manifold.project(u, x)
        overlap = u.mT @ x
        return x - u @ (overlap - self.rotations * skew_part(overlap))

    def tangent_part(self, u: Orbitals, x: Orbitals) -> Orbitals:
        """The part of any X that is tangent at U and zero in the padding."""
        mask = self.basis_mask[:, None] & manifold.occupied(u)[..., None, :]
        return self.project(u, x * mask)

    def generator(self, v: Orbitals, d: Orbitals) -> Orbitals:
        """The R for which A = R Vᵀ - V Rᵀ has A V = D. A would count a rotation in D twice."""
        return d if self.invariant else d - v @ skew_part(v.mT @ d) / 2

    def orbital_energies(self, point: Point) -> Float[Array, "*spin orbitals"]:
        """The eigenvalues of Λ, ascending, then zeros for padding."""
        levels = eigenvalues(occupied_levels(point, padding_last=True))
        count = jnp.sum(manifold.occupied(point.u), axis=-1, keepdims=True)
        return jnp.where(jnp.arange(levels.shape[-1]) < count, levels, 0)

    def term_names(self) -> tuple[str, ...]:
        """The keys of `energy_terms`. Override this to save tracing the energy for them."""
        return tuple(jax.eval_shape(lambda: self.energy_terms(self.initial_orbitals)))

    def starts(self, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        """For `search`: this problem from other starts, labelled, the most promising first."""
        return iter(())

    def hops(self, u: Orbitals, random: np.random.Generator) -> Iterator[tuple[str, Self]]:
        """For `search`: labelled starts near the minimum U that may lead to a lower one."""
        return iter(())

    def losses_from_start(self, u: Orbitals) -> Float[Array, "*spin orbitals"]:
        """How much of each initial orbital is missing from U: sin² of the principal angles."""
        return losses_between(self.initial_orbitals, u)

    def doubt(self, u: Orbitals) -> str | None:
        """A warning that an eager solve should give about these final orbitals."""
        return None

    def size_classes(self) -> list[list[Shape]]:
        """For each class of size that holds it, ascending: the shapes to pad its arrays to."""
        return []

    def on_cores(self, devices: Sequence[Any]) -> Self:
        """For an eager run: split over those CPU devices that would gain. U stays as it is."""
        return self

    def as_stack_of(self, members: Sequence[Any]) -> Self:
        """For `stack`: this stack, with whatever its code should know of all its members."""
        return self

    def shared_settings(self) -> dict[str, Any]:
        """Values that the members of a stack must share, though they are arrays."""
        return {}

    @property
    def has_empty_levels(self) -> bool:
        """Whether the energy takes a further column, which then feels H(ρ)."""
        return self.has_hamiltonian

    @property
    def start_is_given(self) -> bool:
        """Whether the initial orbitals stand for a state that the user chose. Not if traced."""
        return False

    @property
    def runs_user_code(self) -> bool:
        """Whether tracing the energy calls code whose globals may have changed since last time."""
        return holds_user_code(self)

    @property
    def has_preconditioner(self) -> bool:
        return type(self).precondition is not Problem.precondition

    @property
    def rotations(self) -> Bool[Array, "*spin orbitals orbitals"] | bool:
        """If not `invariant`: the pairs of columns whose mixing can change the energy."""
        return True

    @property
    def passed_invariance_check(self) -> Bool[Array, ""] | bool:
        """False if a check that was traced, and so could not raise, found `invariant` untrue."""
        return True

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

    def _point(self, u: Orbitals, euclidean: Orbitals, terms: dict[str, Scalar]) -> Point:
        lagrange = u.mT @ euclidean
        if not self.invariant:  # if it is, Λ is symmetric by itself, which the flow checks
            lagrange = symmetric_part(lagrange)
        return Point(u, _total(terms), terms, euclidean - u @ lagrange, lagrange)


def occupied_levels(point: Point, padding_last: bool) -> Square:
    """Λ with the padding moved past one end of its spectrum."""
    u, far = point.u, (1 + manifold.norm(point.lagrange)) * (1 if padding_last else -1)
    padding = jnp.eye(u.shape[-1], dtype=u.dtype) * ~manifold.occupied(u)[..., None]
    return point.lagrange + far * padding


@full_precision
def losses_between(start: Orbitals, end: Orbitals) -> Float[Array, "*spin orbitals"]:
    """The eigenvalues of Sᵀ (S Sᵀ - E Eᵀ) S, in which padding and empty columns count as zero."""
    own, shared = start.mT @ start, start.mT @ end
    return eigenvalues(own @ own - shared @ shared.mT)


def _total(terms: dict[str, Scalar]) -> Scalar:
    return jnp.sum(jnp.stack([terms[name] for name in sorted(terms)]))
