"""The flow's loop in pieces, between which the host can print, save or stop."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from gfjax._support.compiling import cpu_options, jit
from gfjax._support.trees import full_precision, when
from gfjax.flow.loop import Run, advance, begin
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution, solution_of
from gfjax.flow.stability import Stability, resolution
from gfjax.flow.status import Code
from gfjax.flow.step import State
from gfjax.manifold import Scalar, inner
from gfjax.problem import Problem


def shapes_of_run(problem: Problem, flow: Flow, max_steps: int) -> Run:
    return eqx.filter_eval_shape(begin, problem, flow, max_steps)


def advance_to(
    problem: Problem, flow: Flow, run: Run, tol: Scalar, until: int, stable: bool
) -> tuple[Run, Solution]:
    """Go on to step `until`, or start if `run` is all zeros. `run` is used up."""
    fresh = ~np.asarray(run.state.evaluated)
    fixed = (problem, flow, tol, np.asarray(until, np.int32), np.asarray(fresh), stable)
    return jax.block_until_ready(_compiled_chunk()(fixed, run))


@functools.cache
def _compiled_chunk() -> Callable[..., tuple[Run, Solution]]:
    """Donation spares a second copy of the L-BFGS memory, the largest thing in plane waves."""
    return eqx.filter_jit(_chunk, donate="all-except-first", compiler_options=cpu_options())  # type: ignore[call-overload]


# Starting and summing up are inside, so that a whole run compiles one program.
@full_precision
def _chunk(
    fixed: tuple[Problem, Flow, Scalar, Int[Array, ""], Bool[Array, ""], bool], run: Run
) -> tuple[Run, Solution]:
    problem, flow, tol, until, fresh, stable = fixed
    run = when(fresh, lambda: begin(problem, flow, len(run.history.energy) - 1), run)
    run = advance(problem, flow, run, tol, until, stable)
    # A weak type in the output would compile the next chunk anew.
    return jax.tree.map(lambda x: x.astype(x.dtype), run), solution_of(run)


def has_ended(run: Run) -> bool:
    at_limit = int(run.state.steps) >= len(run.history.energy) - 1
    return at_limit or int(run.state.status) != Code.running


def reopened(
    problem: Problem, flow: Flow, run: Run, tol: float, stable: bool, was_at_limit: bool
) -> Run:
    """A stored run, on the host, judged again by the stopping rule that holds now."""
    state, stability = run.state, run.stability
    code, dtype = Code(int(state.status)), state.dt.dtype
    is_met = state.record.gradient_norm <= (min(tol, resolution(dtype) / 10) if stable else tol)
    unknown = np.asarray(np.nan, dtype)
    unchecked = Stability(np.asarray(False), unknown, unknown, stability.escapes)  # type: ignore[arg-type]
    has_room = int(state.steps) < len(run.history.energy) - 1
    if code in (Code.converged, Code.saddle, Code.stability_unknown) and not is_met:
        code, stability = Code.running, unchecked
        if flow.step.needs_curvature:
            state = _with_curvature(problem, flow, state)
            products = np.array(run.history.hessian_products)
            products[int(state.steps)] = state.record.hessian_products
            run = run._replace(history=run.history._replace(hessian_products=products))  # type: ignore[arg-type]
    elif code in (Code.running, Code.stalled) and is_met:
        code = Code.converged
    elif code == Code.saddle and stable and was_at_limit and has_room:
        code, stability = Code.converged, unchecked
    status = np.asarray(code, state.status.dtype)
    return Run(state._replace(status=status), run.history, stability)  # type: ignore[arg-type]


@jit
@full_precision
def _with_curvature(problem: Problem, flow: Flow, state: State) -> State:
    """Make up for the Hessian product that a run skips on the step where it converges."""
    curvature = inner(state.direction, problem.hessian_product(state.point.u, state.direction))
    info = eqx.tree_at(lambda i: i.curvature, state.info, curvature)
    record = state.record._replace(hessian_products=state.record.hessian_products + 1)
    return state._replace(info=info, record=record, dt=flow.step(info).astype(state.dt.dtype))
