"""From an iterate and a step length to the next orbitals: the mapping, then the Cayley step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from gfjax._support.trees import when
from gfjax.flow.anderson import fixed_point
from gfjax.flow.field import Field
from gfjax.flow.mappings import ImplicitMapping, Mapping
from gfjax.manifold import Orbitals, Scalar, cayley_step, norm
from gfjax.problem import Operator, Point

_INNER_ITERATIONS = 80  # past this, a shorter step is cheaper
_ADJOINT_ITERATIONS = 400


class Move(NamedTuple):
    u: Orbitals
    gradient: Orbitals  # at the auxiliary point
    solved: Bool[Array, ""]
    gradients: Int[Array, ""]
    hessian_products: Int[Array, ""]


def stay(point: Point) -> Move:
    """The move of length zero, which costs nothing."""
    return _move(point.u, point.gradient, True, 0, 0)


def move(
    mapping: Mapping | ImplicitMapping | None,
    new_field: Callable[[], Field],
    point: Point,
    dt: Scalar,
    differentiable: bool,
) -> Move:
    if isinstance(mapping, ImplicitMapping):
        solve = _differentiable_implicit_move if differentiable else _implicit_move
        return solve(mapping, new_field, point, dt)[1]
    field = new_field()
    v = field.u if mapping is None else mapping(field, dt)
    if v is field.u:
        gradient, r = point.gradient, field.r
    else:
        gradient = field.gradient(v)
        r = field.direction(gradient)
    u = cayley_step(field.u, v, r, dt)
    return _move(u, gradient, True, field.gradients, field.hessian_products)


def _implicit_move(
    mapping: ImplicitMapping, new_field: Callable[[], Field], point: Point, dt: Scalar
) -> tuple[Orbitals, Move]:
    """Solve V = mapping(Cayley step at V), from V = U, where the gradient is known."""
    u = point.u
    rounding = 8 * jnp.finfo(u.dtype).eps * norm(u) * (1 + dt * norm(point.lagrange))
    cost: dict[str, int] = {}

    def update(v: Orbitals, k: Int[Array, ""]) -> tuple[Orbitals, Scalar, tuple[Orbitals, ...]]:
        field = new_field()
        gradient = when(k > 0, lambda: field.problem.gradient(v), point.gradient)
        u_next = cayley_step(u, v, field.direction(gradient), dt)
        image = mapping(field, dt, u_next)
        cost.update(gradients=field.gradients, hessian_products=field.hessian_products)
        return image, mapping.inner_tol * norm(u_next - u) + rounding, (u_next, gradient)

    v, (u_next, gradient), solved, k = fixed_point(update, u, (u, u), _INNER_ITERATIONS)
    gradients = k - 1 + k * cost["gradients"]
    return v, _move(u_next, gradient, solved, gradients, k * cost["hessian_products"])


def _differentiable_implicit_move(
    mapping: ImplicitMapping, new_field: Callable[[], Field], point: Point, dt: Scalar
) -> tuple[Orbitals, Move]:
    """The same move, differentiated by the implicit function theorem."""

    def residual(v: Orbitals) -> Orbitals:
        field = new_field()
        return v - mapping(field, dt, field.cayley(v, dt))

    def solve(_: Operator, __: Orbitals) -> tuple[Orbitals, Scalar]:
        v, found = _implicit_move(mapping, new_field, point, dt)
        # custom_root can only carry floats alongside the root.
        return v, jnp.array([found.solved, found.gradients, found.hessian_products], v.dtype)

    def tangent_solve(jacobian: Operator, b: Orbitals) -> Orbitals:
        return jax.lax.custom_linear_solve(jacobian, b, _linear_solve, _linear_solve)

    v, report = jax.lax.custom_root(residual, point.u, solve, tangent_solve, has_aux=True)
    field = new_field()
    gradient = field.gradient(v)
    u_next = cayley_step(point.u, v, field.direction(gradient), dt)
    return v, _move(u_next, gradient, *report)


def _linear_solve(matrix: Operator, b: Orbitals) -> Orbitals:
    """Solve a system near the identity. NaN marks a failure, so that none passes as a result."""
    size = jnp.where(norm(b) > 0, norm(b), 1)
    tolerance = jnp.finfo(b.dtype).eps ** (2 / 3)

    def update(x: Orbitals, _: Int[Array, ""]) -> tuple[Orbitals, Scalar, None]:
        return x + b / size - matrix(x), tolerance * (1 + norm(x)), None

    found = fixed_point(update, b / size, None, _ADJOINT_ITERATIONS)
    return jnp.where(found.solved, size * found.x, jnp.nan)


def _move(
    u: Orbitals,
    gradient: Orbitals,
    solved: Array | bool,
    gradients: Array | int,
    hessian_products: Array | int,
) -> Move:
    counts = jnp.asarray(gradients, jnp.int32), jnp.asarray(hessian_products, jnp.int32)
    return Move(u, gradient, jnp.asarray(solved, bool), *counts)
