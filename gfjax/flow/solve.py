"""`solve`: a whole run."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from gfjax._support.checks import check_orthonormal, require_float64
from gfjax._support.compiling import is_tracing, jit
from gfjax._support.errors import InputError
from gfjax._support.parameters import Number, count, number, static
from gfjax._support.traces import holds_user_code
from gfjax._support.trees import cast, full_precision, is_sharded, is_traced, stop_gradient
from gfjax.flow import directions, mappings, policies
from gfjax.flow.adjoint import stationary
from gfjax.flow.doubts import doubts_about, warn_about
from gfjax.flow.driver import pauses
from gfjax.flow.loop import Recorder, advance, begin
from gfjax.flow.members import member_by_member
from gfjax.flow.progress import print_step
from gfjax.flow.scheme import Flow, lbfgs
from gfjax.flow.size_classes import for_a_loop
from gfjax.flow.solution import Solution, solution_of, trimmed, unpadded
from gfjax.flow.stopping import Rule
from gfjax.flow.user_code import code_key
from gfjax.manifold import Scalar
from gfjax.problem import Problem

MAX_STEPS = 5000


def solve(
    problem: Problem,
    flow: Flow | None = None,
    tol: Number | None = None,
    max_steps: int = MAX_STEPS,
    stable: bool = False,
    *,
    progress: bool = False,
    record: Recorder | None = None,
) -> Solution:
    """Follow a flow until the gradient vanishes. A pure function, for `jit`, `vmap` and `grad`.

    Args:
        problem: Any problem.
        flow: By default preconditioned L-BFGS, the fastest.
        tol: The gradient norm at which to stop: by default 1e-6, or 1e-3 in float32.
        max_steps: The step limit.
        stable: Whether to leave saddles until the run ends on a minimum.
        progress: Whether to print each step to standard error.
        record: A JAX function of the state (see `step`) that returns any pytree of arrays.
            `Solution.recorded` holds a row of it for each row of the history.

    Returns:
        The last iterate and how the run went. A run that fails returns with a status, and warns if
        it was called eagerly.

    Example:
        >>> import gfjax
        >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
        >>> solution = gfjax.solve(problem, record=lambda state: state.energy_terms["kinetic"])
        >>> print(solution.status, f"{solution.energy:.3f} {solution.recorded[-1]:.1f}")
        converged -1.117 1.2
    """
    flow, tol = prepared(problem, flow, tol)
    max_steps, record = count(max_steps, "max_steps", 0, 10**7), checked_recorder(record)
    stable, progress = bool(static(stable, "stable")), bool(static(progress, "progress"))
    if is_tracing((problem, flow, tol)) or is_sharded(problem):
        arguments = (problem, flow, tol, max_steps, stable, progress, record)
        solution = solve_compiled(*arguments, key=code_key(problem, flow, record))
        if is_traced(solution):
            return solution
    else:
        solution = solve_eagerly(problem, flow, tol, max_steps, stable, progress, record)
    warn_about(solution, doubts_about(solution, problem))
    return trimmed(solution)


def solve_eagerly(
    problem: Problem,
    flow: Flow,
    tol: Scalar,
    max_steps: int,
    stable: bool,
    progress: bool = False,
    record: Recorder | None = None,
) -> Solution:
    """`solve` of concrete arguments, after its checks and with no warning."""
    # A record must see the true shapes, and a stability check is too long to pad.
    padded = problem if stable or record is not None else for_a_loop(problem, flow)
    rule = Rule.of(tol, max_steps, stable)
    for pause in pauses(padded, flow, rule, record=record, progress=progress):
        solution = pause.solution
    assert solution is not None
    return solution if padded is problem else unpadded(solution, problem)


@jit
@full_precision
def solve_compiled(
    problem: Problem,
    flow: Flow,
    tol: Scalar,
    max_steps: int,
    stable: bool,
    progress: bool,
    record: Recorder | None = None,
) -> Solution:
    """`solve` as one program, after its checks: no warning, and a history of full length."""
    frozen, flow, tol = stop_gradient((problem, flow, tol))
    arrays, rest = eqx.partition((frozen, flow, tol), eqx.is_array)

    def loop(arrays: Any) -> Any:
        problem, flow, tol = eqx.combine(arrays, rest)
        rule, report = Rule.of(tol, max_steps, stable), print_step if progress else None
        run = begin(problem, flow)
        return advance(problem, flow, run, rule, max_steps, max_steps + 1, record, report)

    is_plain = problem.pads_with_zeros and not (progress or holds_user_code((frozen, flow, record)))
    run, log = (member_by_member(loop) if is_plain else loop)(arrays)
    point = stationary(problem, run.state.point, run.state.status == "converged")
    return solution_of(problem, flow, run._replace(state=run.state.replace(point=point)), log)  # type: ignore[arg-type]


def checked_recorder(record: Any) -> Recorder | None:
    if not (record is None or callable(record)):
        raise InputError(f"record is {record!r:.60}; give a function of the state.")
    return record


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
    if not eqx.is_array(u) or u.ndim < 2:
        raise InputError("initial_orbitals is no matrix; give an array with one orbital a column.")
    if u.dtype == jnp.float64:
        require_float64()
    if problem.is_stack:
        raise InputError("This is a stack of problems; solve it with jax.vmap(gfjax.solve).")
    if not is_traced(u) and getattr(u, "is_fully_addressable", True):
        values = np.asarray(u)
        check_orthonormal(values, np.any(values != 0, axis=-2), u.dtype, problem.orbitals_advice)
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
