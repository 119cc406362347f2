"""Directions: what stands in for the gradient in A."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.lapack import solve
from gfjax._support.parameters import Number, count, positive
from gfjax._support.trees import ratio
from gfjax.flow.flat import flat, shaped
from gfjax.flow.part import Part
from gfjax.manifold import Orbitals, Scalar, inner, norm
from gfjax.problem import Point, Problem

_LOCAL = 0.1  # the longest step over which a Hessian counts as constant
_TINY = 0.01  # of ‖∇E‖


class Direction(Part):
    """The base class of positive definite maps from the gradient to a tangent D.

    Write `__call__(problem, point, memory, g)`, which returns D. `point` has the iterate `u` and
    its `energy`, `gradient` and `lagrange`. To learn from past steps, also write `empty_memory`
    and `remember`.

    Example:
        >>> import gfjax
        >>> class Doubled(gfjax.Direction):
        ...     def __call__(self, problem, point, memory, g):
        ...         return 2 * g
        >>> import jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> print(gfjax.solve(problem, gfjax.Flow(direction=Doubled())).status)
        converged
    """

    @abc.abstractmethod
    def __call__(self, problem: Problem, point: Point, memory: Any, g: Orbitals) -> Orbitals:
        """D for the gradient g, with the map as it stands at `point`."""

    def empty_memory(self, u: Orbitals) -> Any:
        """The memory at the start: any pytree of arrays."""
        return None

    def remember(self, memory: Any, s: Orbitals, y: Orbitals, keep: Bool[Array, ""]) -> Any:
        """Learn, if `keep`, that the step s changed the gradient by y."""
        return memory

    def learns_from(self, problem: Problem, s: Orbitals) -> Bool[Array, ""] | bool:
        """Whether an accepted step s is worth remembering."""
        return True


class Gradient(Direction):
    """The gradient itself, as in the paper.

    Example:
        >>> import gfjax
        >>> gfjax.gf_ex().direction
        Gradient()
    """

    def __call__(self, problem: Problem, point: Point, memory: None, g: Orbitals) -> Orbitals:
        return g


class Preconditioned(Direction):
    """The gradient under the problem's preconditioner, for which dt = 1 is about right.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(None, gfjax.Zeta(1.0), gfjax.Preconditioned()).direction
        Preconditioned()
    """

    def __call__(self, problem: Problem, point: Point, memory: None, g: Orbitals) -> Orbitals:
        return problem.project(point.u, problem.precondition(point.u, point.lagrange, g))


class _Pairs(NamedTuple):
    """A ring of steps s and gradient changes y, scaled to ⟨s, y⟩ = 1. Empty slots are zero."""

    s: Float[Array, "memory size"]
    y: Float[Array, "memory size"]
    overlaps: Float[Array, "memory memory"]  # ⟨sᵢ, yⱼ⟩ where i is no later than j
    stored: Int[Array, ""]


class LBFGS(Direction):
    """Limited-memory BFGS on top of the problem's preconditioner.

    Old pairs are carried to the current point by projecting the result.

    Args:
        memory: How many steps it remembers, each at twice the size of the orbitals.
        radius: The bound on ‖D‖.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(direction=gfjax.LBFGS(memory=5)).direction
        LBFGS(memory=5, radius=0.8)
    """

    memory: int = eqx.field(static=True)
    radius: Scalar
    positive_fields: ClassVar[tuple[str, ...]] = ("radius",)

    def __init__(self, memory: int = 12, radius: Number = 0.8) -> None:
        self.memory = count(memory, "memory", least=1)
        self.radius = positive(radius, "radius")

    def empty_memory(self, u: Orbitals) -> _Pairs:
        empty = jnp.zeros((self.memory, u.size), u.dtype)
        return _Pairs(empty, empty, jnp.eye(self.memory, dtype=u.dtype), jnp.array(0, jnp.int32))

    def learns_from(self, problem: Problem, s: Orbitals) -> Bool[Array, ""] | bool:
        # A user's start may be anywhere. Secants from far away would spoil a good preconditioner.
        return problem.has_hamiltonian or not problem.has_preconditioner or norm(s) < _LOCAL

    def remember(self, memory: _Pairs, s: Orbitals, y: Orbitals, keep: Bool[Array, ""]) -> _Pairs:
        curvature = inner(s, y)
        keep &= curvature > 1e-6 * norm(s) * norm(y)  # keeps the update positive definite
        keep &= ratio(1, curvature, 0) > 0
        scale = jnp.where(keep, curvature, 1) ** -0.5
        slot = memory.stored % self.memory
        steps = memory.s.at[slot].set(jnp.where(keep, scale * flat(s), memory.s[slot]))
        changes = memory.y.at[slot].set(jnp.where(keep, scale * flat(y), memory.y[slot]))
        overlaps = memory.overlaps.at[slot].set(0).at[:, slot].set(steps @ changes[slot])
        overlaps = jnp.where(keep, overlaps, memory.overlaps)
        return _Pairs(steps, changes, overlaps, memory.stored + keep)

    def __call__(self, problem: Problem, point: Point, memory: _Pairs, g: Orbitals) -> Orbitals:
        u = point.u
        s, y, overlaps, stored = memory
        # The two loops of the usual recursion are the two triangular solves here.
        inverse = solve(overlaps, jnp.eye(self.memory, dtype=overlaps.dtype))
        alpha = inverse @ (s @ flat(g))
        q = problem.project(u, g - shaped(alpha @ y, g))
        r = problem.project(u, problem.precondition(u, point.lagrange, q))
        if not problem.has_hamiltonian:  # nothing has told the preconditioner its scale
            latest = shaped(y[(stored - 1) % self.memory], g)
            # With no secant yet, a tiny energy would creep until its curvature turned positive.
            unit = jnp.maximum(ratio(_TINY, norm(point.lagrange) + norm(point.gradient), 1), 1)
            r *= ratio(1, inner(latest, problem.precondition(u, point.lagrange, latest)), unit)
        beta = (alpha - y @ flat(r)) @ inverse
        d = problem.project(u, r + shaped(beta @ s, g))
        return d * self.radius / jnp.maximum(norm(d), self.radius)
