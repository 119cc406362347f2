"""Derivatives of a solution with respect to its problem, by the implicit function theorem.

At a solution g(U, θ) = 0, so dU = -Hess⁻¹ ∂g/∂θ dθ: one linear solve, whatever the flow was.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from gfjax._support.errors import ConvergenceWarning
from gfjax._support.trees import full_precision, ratio
from gfjax._support.warn import warn
from gfjax.manifold import Orbitals, Scalar, inner, norm
from gfjax.problem import Operator, Point, Problem

MAX_ITERATIONS = 1000


@eqx.filter_custom_jvp
def stationary(problem: Problem, point: Point, converged: Bool[Array, ""]) -> Point:
    """`point` itself, with the derivatives that it has as a stationary point of `problem`."""
    return point


@stationary.def_jvp
@full_precision
def _stationary_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    problem, point, converged = primals
    point = stationary(problem, point, converged)  # by itself, so that higher orders hold too
    u, d_problem = point.u, tangents[0]
    if not jax.tree.leaves(d_problem):
        return point, jax.tree.map(jnp.zeros_like, point)
    _, at_fixed_orbitals = eqx.filter_jvp(lambda p: p.evaluate(u), (problem,), (d_problem,))
    at_fixed_orbitals = jax.tree.map(
        lambda x, dx: jnp.zeros_like(x) if dx is None else dx, point, at_fixed_orbitals
    )
    du = _solve_with_hessian(problem, u, -at_fixed_orbitals.gradient)
    _, through_orbitals = jax.jvp(problem.evaluate, (u,), (du,))
    total = jax.tree.map(jnp.add, at_fixed_orbitals, through_orbitals)
    # The energy is stationary in U, so its derivative needs no solve.
    total = eqx.tree_at(lambda p: p.energy, total, at_fixed_orbitals.energy)
    trust = _one_or_nan(converged, u.dtype, "The solve did not converge")
    return point, jax.tree.map(lambda dx: trust * dx, total)


def _solve_with_hessian(problem: Problem, u: Orbitals, b: Orbitals) -> Orbitals:
    point, hessian = problem.linearize(u)

    def tangent(x: Orbitals) -> Orbitals:
        return problem.tangent_part(u, x)

    def operator(x: Orbitals) -> Orbitals:
        """The Hessian on tangents and the identity on the rest, so symmetric and invertible."""
        return tangent(hessian(tangent(x))) + x - tangent(x)

    def precondition(x: Orbitals) -> Orbitals:
        return tangent(problem.precondition(u, point.lagrange, tangent(x))) + x - tangent(x)

    @full_precision
    def solve(matrix: Operator, right: Orbitals) -> Orbitals:
        x, solved = _conjugate_gradients(matrix, precondition, right)
        cause = "The adjoint solve did not converge (the Hessian may be singular)"
        return x * _one_or_nan(solved, u.dtype, cause)

    return tangent(jax.lax.custom_linear_solve(operator, tangent(b), solve, symmetric=True))


def _conjugate_gradients(
    matrix: Operator, precondition: Operator, b: Orbitals
) -> tuple[Orbitals, Bool[Array, ""]]:
    size = norm(b)
    b = b * ratio(1, size, 0)
    tolerance = jnp.finfo(b.dtype).eps ** 0.6
    x, _ = jax.scipy.sparse.linalg.cg(
        matrix, b, tol=tolerance, maxiter=MAX_ITERATIONS, M=precondition
    )
    # The recurrence for the residual can drift from the truth, so measure it.
    residual = b - matrix(x)
    return size * x, inner(residual, residual) <= (100 * tolerance) ** 2


def _one_or_nan(good: Bool[Array, ""], dtype: Any, cause: str) -> Scalar:
    """A factor that spoils a derivative and warns. It is free if that derivative is unused."""

    def on_host(good: np.ndarray) -> np.ndarray:
        if not np.all(good):
            warn(f"{cause}, so the derivative is NaN.", ConvergenceWarning)
        return np.where(good, 1, np.nan).astype(dtype)

    result = jax.ShapeDtypeStruct((), dtype)
    return jax.pure_callback(on_host, result, good, vmap_method="expand_dims")
