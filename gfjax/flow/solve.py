"""`solve`: the whole run as one jitted loop."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from gfjax._support.compiling import jit
from gfjax._support.errors import InputError
from gfjax._support.parameters import Number, count, number, static
from gfjax._support.trees import cast, full_precision, is_traced, stop_gradient
from gfjax.flow import directions, mappings, policies
from gfjax.flow.adjoint import stationary
from gfjax.flow.loop import advance, begin
from gfjax.flow.progress import print_step
from gfjax.flow.scheme import Flow, lbfgs
from gfjax.flow.solution import Solution, solution_of, trimmed, warn_about
from gfjax.flow.status import Code
from gfjax.manifold import Scalar
from gfjax.problem import Problem, check_orthonormal, require_float64

MAX_STEPS = 5000


def solve(
    problem: Problem,
    flow: Flow | None = None,
    tol: Number | None = None,
    max_steps: int = MAX_STEPS,
    stable: bool = False,
    *,
    progress: bool = False,
) -> Solution:
    """Follow `flow` (default: the fastest) until the gradient norm is at most `tol`.

    `tol` defaults to 1e-6, or 1e-3 in float32. With `stable`, the run leaves saddles until it
    stands on a minimum. `progress` prints each step to standard error.

    A pure function, for `jit`, `vmap` and `grad`. A run that fails returns with a status, and warns
    if it was called eagerly.
    """
    flow, tol = prepared(problem, flow, tol)
    max_steps = count(max_steps, "max_steps", 0, 10**7)
    stable, progress = bool(static(stable, "stable")), bool(static(progress, "progress"))
    solution = solve_compiled(problem, flow, tol, max_steps, stable, progress)
    if is_traced(solution):
        return solution
    warn_about(solution)
    return trimmed(solution)


def prepared(problem: Problem, flow: Flow | None, tol: Number | None) -> tuple[Flow, Scalar]:
    """Check the arguments of a run, fill in defaults, and match the problem's precision."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"The problem is a {type(problem).__name__}; build one with gaussian_problem, "
            "plane_wave_problem, from_pyscf or from_energy."
        )
    if not isinstance(flow, Flow | None):
        raise InputError(f"The flow is {flow!r}; give a Flow, such as gf_ex(), or None.")
    u = problem.initial_orbitals
    if u.dtype == jnp.float64:
        require_float64()
    if problem.is_stack:
        raise InputError("This is a stack of problems; solve it with jax.vmap(gfjax.solve).")
    if not is_traced(u) and getattr(u, "is_fully_addressable", True):
        values = np.asarray(u)
        check_orthonormal(values, np.any(values != 0, axis=-2), u.dtype)
    if tol is None:
        tol = 1e-6 if u.dtype == jnp.float64 else 1e-3
    tol = number(tol, "tol", "a finite number that is not negative", lambda x: x >= 0)
    if tol.ndim > 0 or _is_stack(flow):
        raise InputError(
            "The flow or tol holds several values for one number; map over them with jax.vmap, "
            "and gfjax.stack for the flows."
        )
    return cast((lbfgs() if flow is None else flow, tol), u.dtype)


def _is_stack(part: Any) -> bool:
    """The numbers of built-in parts are scalars. Those of a user's part may have any shape."""
    if not isinstance(part, eqx.Module):
        return False
    fields = vars(part).values()
    is_built_in = type(part).__module__ in (
        mappings.__name__,
        policies.__name__,
        directions.__name__,
    )
    has_vector = is_built_in and any(eqx.is_array(x) and x.ndim > 0 for x in fields)
    return has_vector or any(map(_is_stack, fields))


@jit
@full_precision
def solve_compiled(
    problem: Problem, flow: Flow, tol: Scalar, max_steps: int, stable: bool, progress: bool
) -> Solution:
    """`solve` after its checks: no warning, and a history of full length."""
    frozen, flow, tol = stop_gradient((problem, flow, tol))
    report = print_step if progress else None
    run = advance(frozen, flow, begin(frozen, flow, max_steps), tol, max_steps, stable, report)
    point = stationary(problem, run.state.point, run.state.status == int(Code.converged))
    return solution_of(run._replace(state=run.state._replace(point=point)))
