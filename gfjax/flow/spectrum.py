"""The two ends of the Hessian's spectrum, which decide how fast a gradient flow can be."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from gfjax._support.compiling import jit
from gfjax._support.errors import ConvergenceWarning
from gfjax._support.trees import full_precision, is_traced, stop_gradient
from gfjax._support.warn import warn
from gfjax.flow.davidson import lowest_eigenpair
from gfjax.flow.solve import prepared
from gfjax.flow.user_code import code_key
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Problem


def hessian_extremes(problem: Problem, u: ArrayLike | None = None) -> tuple[Scalar, Scalar]:
    """The lowest and the highest eigenvalue of the Hessian on the manifold, by Davidson's method.

    They are scaled like the gradient, so `Fixed(dt)` at the iterate is stable up to
    dt = 2 / highest. They have no derivatives.

    Args:
        problem: Any problem.
        u: Orthonormal orbitals, such as a solution's. By default the initial ones.

    Returns:
        The pair `(lowest, highest)`. One that did not converge is NaN, with a warning if eager.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> levels = jnp.array([[1.0], [2.0], [9.0]])
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2) / 2, jnp.eye(3, 1))
        >>> print(*(x.round(6) for x in gfjax.hessian_extremes(problem)))
        1.0 8.0
    """
    prepared(problem, None, None)
    problem = stop_gradient(problem if u is None else problem.with_initial_orbitals(u))
    ends = _extremes(problem, key=code_key(problem))
    if not is_traced(ends) and jnp.isnan(ends).any():
        message = "An eigenvalue of the Hessian did not converge, and is NaN. Try a preconditioner."
        warn(message, ConvergenceWarning)
    return ends[0], ends[1]


@jit
@full_precision
def _extremes(problem: Problem) -> Array:
    u = problem.initial_orbitals
    point, hessian = problem.linearize(u)
    eps = jnp.finfo(u.dtype).eps

    def end(is_lowest: Bool[Array, ""]) -> Scalar:
        def precondition(residual: Orbitals, _: Scalar) -> Orbitals:
            return jnp.where(is_lowest, problem.precondition(u, point.lagrange, residual), residual)

        sign = jnp.where(is_lowest, 1, -1)
        found = lowest_eigenpair(
            lambda d: sign * hessian(d),
            lambda x: problem.tangent_part(u, x),
            precondition,
            u,
            lambda value, largest: eps ** (1 / 3) * jnp.abs(value) + eps**0.6 * largest,
        )
        return jnp.where(found.converged, sign * found.value, jnp.nan)

    return jax.lax.map(end, jnp.array([True, False]))
