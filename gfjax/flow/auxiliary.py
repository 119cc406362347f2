"""The auxiliary point of a step, from an explicit mapping or by solving an implicit one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from gfjax._support.errors import InputError
from gfjax._support.trees import when
from gfjax.flow.anderson import fixed_point
from gfjax.flow.field import Field
from gfjax.flow.mappings import ImplicitMapping
from gfjax.flow.scheme import Flow
from gfjax.flow.state import State
from gfjax.manifold import Orbitals, Scalar, cayley_step, norm
from gfjax.problem import Operator, Point, Problem

_INNER_ITERATIONS = 80  # past this, a shorter step is cheaper
_ADJOINT_ITERATIONS = 400


class Auxiliary(NamedTuple):
    v: Orbitals
    direction: Orbitals  # at V
    gradient: Orbitals  # at V
    memory: Any  # the mapping's
    solved: Bool[Array, ""]
    gradients: Int[Array, ""]
    hessian_products: Int[Array, ""]


def at_iterate(state: State) -> Auxiliary:
    """V = U, which costs nothing."""
    point = state.point
    return Auxiliary(
        point.u, state.direction, point.gradient, state.mapping_memory, *_cost(1, 0, 0)
    )


def auxiliary_point(
    problem: Problem, flow: Flow, state: State, dt: Scalar, differentiable: bool
) -> Auxiliary:
    mapping, point = flow.auxiliary, state.point

    def direction(g: Orbitals) -> Orbitals:
        return flow.direction(problem, point, state.memory, g)

    def new_field() -> Field:
        memory, g = state.mapping_memory, point.gradient
        return Field(problem, point.u, state.direction, direction, memory, differentiable, g)

    def from_mapping() -> Auxiliary:
        if isinstance(mapping, ImplicitMapping):
            solve = _differentiable_implicit_point if differentiable else _implicit_point
            return solve(mapping, new_field, point, dt)
        field = new_field()
        v = mapping(field, dt)  # type: ignore[misc]
        if getattr(v, "shape", None) != point.u.shape:
            found = getattr(v, "shape", type(v).__name__)
            raise InputError(f"The mapping returned {found}; return an array shaped like field.u.")
        if v is field.u:
            gradient, d = point.gradient, field.r
        else:
            v = v.astype(point.u.dtype)
            d = direction(gradient := field.gradient(v))
        cost = _cost(True, field.gradients, field.hessian_products)
        return Auxiliary(v, d, gradient, field.memory, *cost)

    if mapping is None:
        return at_iterate(state)
    if differentiable:
        return from_mapping()
    return when(state.evaluated, from_mapping, at_iterate(state))


def _implicit_point(
    mapping: ImplicitMapping, new_field: Callable[[], Field], point: Point, dt: Scalar
) -> Auxiliary:
    """Solve V = mapping(Cayley step at V), from V = U, where the gradient is known."""
    u = point.u
    rounding = 8 * jnp.finfo(u.dtype).eps * norm(u) * (1 + dt * norm(point.lagrange))
    fields = []

    def update(v: Orbitals, k: Int[Array, ""]) -> tuple[Orbitals, Scalar, tuple[Orbitals, ...]]:
        fields.append(field := new_field())
        gradient = when(k > 0, lambda: field.problem.gradient(v), point.gradient)
        d = field.direction(gradient)
        u_next = cayley_step(u, v, field.problem.generator(v, d), dt)
        tolerance = mapping.inner_tol * norm(u_next - u) + rounding
        return mapping(field, dt, u_next), tolerance, (d, gradient)

    v, (d, gradient), solved, k = fixed_point(update, u, (u, u), _INNER_ITERATIONS)
    cost = _cost(solved, k - 1 + k * fields[-1].gradients, k * fields[-1].hessian_products)
    return Auxiliary(v, d, gradient, new_field().memory, *cost)


def _differentiable_implicit_point(
    mapping: ImplicitMapping, new_field: Callable[[], Field], point: Point, dt: Scalar
) -> Auxiliary:
    """The same point, differentiated by the implicit function theorem. Its cost is not counted."""

    def residual(v: Orbitals) -> Orbitals:
        field = new_field()
        return v - mapping(field, dt, field.cayley(v, dt))

    def solve(_: Operator, __: Orbitals) -> Orbitals:
        return _implicit_point(mapping, new_field, point, dt).v

    def tangent_solve(jacobian: Operator, b: Orbitals) -> Orbitals:
        return jax.lax.custom_linear_solve(jacobian, b, _linear_solve, _linear_solve)

    v, field = jax.lax.custom_root(residual, point.u, solve, tangent_solve), new_field()
    gradient = field.gradient(v)
    return Auxiliary(v, field.direction(gradient), gradient, field.memory, *_cost(True, 0, 0))


def _linear_solve(matrix: Operator, b: Orbitals) -> Orbitals:
    """Solve a system near the identity. NaN marks a failure, so that none passes as a result."""
    size = jnp.where(norm(b) > 0, norm(b), 1)
    tolerance = jnp.finfo(b.dtype).eps ** (2 / 3)

    def update(x: Orbitals, _: Int[Array, ""]) -> tuple[Orbitals, Scalar, None]:
        return x + b / size - matrix(x), tolerance * (1 + norm(x)), None

    found = fixed_point(update, b / size, None, _ADJOINT_ITERATIONS)
    return jnp.where(found.solved, size * found.x, jnp.nan)


def _cost(solved: Any, gradients: Any, hessian_products: Any) -> tuple[Array, Array, Array]:
    counts = jnp.asarray(gradients, jnp.int32), jnp.asarray(hessian_products, jnp.int32)
    return jnp.asarray(solved, bool), *counts
