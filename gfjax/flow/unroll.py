"""`unroll`: a fixed number of steps, differentiable through the trajectory."""

import math

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Int

from gfjax._support.compiling import jit
from gfjax._support.parameters import Number, count
from gfjax._support.trees import full_precision, ratio, select, stop_gradient
from gfjax.flow.loop import Run
from gfjax.flow.move import stay
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution, solution_of
from gfjax.flow.solve import prepared
from gfjax.flow.stability import unchecked
from gfjax.flow.status import Code
from gfjax.flow.step import Record, State, arrive, attempt, initial_state, leave
from gfjax.manifold import Scalar
from gfjax.problem import Problem

_ONE_LEVEL = 32  # up to this many steps, every state is kept
_NEVER = -1.0  # a tolerance that no gradient norm meets


def unroll(problem: Problem, flow: Flow | None, steps: int, tol: Number | None = None) -> Solution:
    """Take exactly `steps` of the steps that `solve` takes.

    The result, history included, is differentiable in forward and reverse mode with respect to the
    numbers of the flow and the problem. Memory grows as √steps. `tol` only decides the status.
    """
    flow, tol = prepared(problem, flow, tol)
    return _unroll(problem, flow, tol, count(steps, "steps", least=0))


@jit
@full_precision
def _unroll(problem: Problem, flow: Flow, tol: Scalar, steps: int) -> Solution:
    start = first_state(problem, flow)
    state, records = take_steps(problem, flow, start, steps)
    history = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), start.record, records)
    met = (state.record.gradient_norm <= tol) & (state.status != int(Code.non_finite))
    state = state._replace(status=jnp.where(met, int(Code.converged), state.status))
    return solution_of(Run(state, history, unchecked(tol.dtype)))


def first_state(problem: Problem, flow: Flow) -> State:
    """The evaluated initial orbitals."""
    state = initial_state(problem, flow, problem.initial_orbitals)
    return arrive(problem, flow, state, stay(state.point), jnp.asarray(_NEVER), replay=True)


def take_steps(problem: Problem, flow: Flow, state: State, steps: int) -> tuple[State, Record]:
    """The state after so many steps, and the record of each. Reverse mode recomputes the steps."""
    inner = steps if steps <= _ONE_LEVEL else math.isqrt(steps - 1) + 1
    outer = -(-steps // max(inner, 1))
    keep_searches = jax.checkpoint_policies.save_only_these_names("search")

    def one(state: State, wanted: Bool[Array, ""]) -> tuple[State, Record]:
        state = select(wanted, _step(problem, flow, state, wanted), state)
        return state, state.record

    def stretch(state: State, wanted: Bool[Array, " inner"]) -> tuple[State, Record]:
        return jax.lax.scan(jax.checkpoint(one, policy=keep_searches), state, wanted)

    wanted = jnp.arange(outer * inner) < steps
    if outer <= 1:
        return stretch(state, wanted)
    stretches = wanted.reshape(outer, inner)
    state, records = jax.lax.scan(jax.checkpoint(stretch, policy=keep_searches), state, stretches)
    return state, jax.tree.map(lambda x: x.ravel()[:steps], records)


def _step(problem: Problem, flow: Flow, state: State, wanted: Bool[Array, ""]) -> State:
    """Find how far dt must shrink, which has no derivative, then replay the step that stood."""
    found = _search(*stop_gradient((problem, flow, state)), wanted)
    factor, status, gradients, products = (checkpoint_name(x, "search") for x in found)
    state = state._replace(dt=jnp.where(factor > 0, state.dt, 0) * factor)
    moved = leave(problem, flow, state, differentiable=True)
    state = arrive(problem, flow, state, moved, jnp.asarray(_NEVER), replay=True)
    record = state.record._replace(gradient_evaluations=gradients, hessian_products=products)
    return state._replace(record=record, status=status)


def _search(
    problem: Problem, flow: Flow, start: State, wanted: Bool[Array, ""]
) -> tuple[Scalar, Int[Array, ""], Int[Array, ""], Int[Array, ""]]:
    """The factor on dt (zero if no step stood), the status, and the counts of work."""

    def trying(state: State) -> Bool[Array, ""]:
        return wanted & (state.status == int(Code.running)) & (state.steps == start.steps)

    end = jax.lax.while_loop(
        trying, lambda s: attempt(problem, flow, s, jnp.asarray(_NEVER)), start
    )
    factor = jnp.where(end.steps > start.steps, ratio(end.record.dt, start.dt, 0), 0)
    return factor, end.status, end.record.gradient_evaluations, end.record.hessian_products
