"""Auxiliary mappings: the point V at which A is evaluated. The paper's Choices 1 to 4."""

import abc
from typing import Any

import equinox as eqx

from gfjax._support.parameters import Number, count, fraction, number, positive
from gfjax.flow.field import Field
from gfjax.flow.part import Part
from gfjax.manifold import Orbitals, Scalar


class _Auxiliary(Part):
    def empty_memory(self, u: Orbitals) -> Any:
        """The first `field.memory`: any pytree of arrays, which an explicit mapping may replace."""
        return None


class Mapping(_Auxiliary):
    """The base class of explicit auxiliary mappings.

    Write `__call__(field, dt)`, which returns the point V at which A is evaluated and must give
    `field.u` when dt is zero. Float fields become array leaves in a `Flow`.

    Example:
        >>> import gfjax
        >>> class Halfway(gfjax.Mapping):
        ...     def __call__(self, field, dt):
        ...         return field.u - dt / 2 * field.r
        >>> import jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> print(gfjax.solve(problem, gfjax.Flow(Halfway())).status)
        converged
    """

    @abc.abstractmethod
    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        """The auxiliary point for a step of length dt."""


class ImplicitMapping(_Auxiliary):
    """The base class of mappings that depend on where the step ends. The flow solves for that.

    Write `__call__(field, dt, u_next)`, which returns the auxiliary point.

    Args:
        inner_tol: The inner solve stops at this residual, relative to the length of the step.

    Example:
        >>> import gfjax
        >>> class Backward(gfjax.ImplicitMapping):
        ...     def __call__(self, field, dt, u_next):
        ...         return u_next
        >>> import jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> print(gfjax.solve(problem, gfjax.Flow(Backward())).status)
        converged
    """

    inner_tol: Number = eqx.field(default=1e-10, kw_only=True)

    @abc.abstractmethod
    def __call__(self, field: Field, dt: Scalar, u_next: Orbitals) -> Orbitals:
        """The auxiliary point for a step of length dt that ends at `u_next`."""


class Linear(ImplicitMapping):
    """Choice 1: V = (1 - α) U + α U_next.

    Args:
        alpha: From 0, which is Crank-Nicolson-like, to 1. At 0.5 it is the implicit midpoint rule.
        inner_tol: The residual of the inner solve, relative to the length of the step.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(gfjax.Linear(0.5)).auxiliary
        Linear(inner_tol=1e-10, alpha=0.5)
    """

    alpha: Scalar

    def __init__(self, alpha: Number = 0.5, *, inner_tol: Number = 1e-10) -> None:
        self.alpha = fraction(alpha, "alpha")
        self.inner_tol = positive(inner_tol, "inner_tol")

    def __call__(self, field: Field, dt: Scalar, u_next: Orbitals) -> Orbitals:
        return field.u + self.alpha * (u_next - field.u)


class ApproximateMidpoint(Mapping):
    """Choice 2: Picard sweeps V ← (I + dt/2 A_V)⁻¹ U, from V = U.

    Args:
        sweeps: How many. Each costs a gradient, and one gives second order.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(gfjax.ApproximateMidpoint(2)).auxiliary
        ApproximateMidpoint(sweeps=2)
    """

    sweeps: int = eqx.field(static=True)

    def __init__(self, sweeps: int = 1) -> None:
        self.sweeps = count(sweeps, "sweeps", least=0)

    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        def sweep(v: Orbitals) -> Orbitals:
            return (field.u + field.cayley(v, dt)) / 2

        if self.sweeps == 0:
            return field.u
        return field.repeat(self.sweeps - 1, sweep, sweep(field.u))


class Extrapolated(Mapping):
    """Choice 3, first form: V = U - m dt R(U).

    Args:
        m: How far to look ahead. 1/2 gives second order, and 1/4 the longest stable step.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(gfjax.Extrapolated(0.25)).auxiliary
        Extrapolated(m=0.25)
    """

    m: Scalar

    def __init__(self, m: Number = 0.5) -> None:
        self.m = number(m, "m")

    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        return field.u - self.m * dt * field.r


class CayleyExtrapolated(Mapping):
    """Choice 3, second form: V = 2 (I + m dt A_U)⁻¹ U - U, a Cayley step of length 2 m dt.

    Args:
        m: 1/4 reaches the midpoint and gives second order, where `Extrapolated` needs 1/2.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(gfjax.CayleyExtrapolated()).auxiliary
        CayleyExtrapolated(m=0.25)
    """

    m: Scalar

    def __init__(self, m: Number = 0.25) -> None:
        self.m = number(m, "m")

    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        return field.cayley(field.u, 2 * self.m * dt)


class Verlet(ImplicitMapping):
    """Choice 4: V = M - dt²/8 G(M), where M = (U + U_next)/2.

    Args:
        inner_tol: The residual of the inner solve, relative to the length of the step.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(gfjax.Verlet(inner_tol=0.01)).auxiliary
        Verlet(inner_tol=0.01)
    """

    def __init__(self, *, inner_tol: Number = 1e-10) -> None:
        self.inner_tol = positive(inner_tol, "inner_tol")

    def __call__(self, field: Field, dt: Scalar, u_next: Orbitals) -> Orbitals:
        middle = (field.u + u_next) / 2
        return middle - dt**2 / 8 * field.acceleration(middle)
