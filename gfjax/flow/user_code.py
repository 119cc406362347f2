"""The key of a user's problem and parts: a fresh trace of each method that a run would call.

Only the user's own methods are traced, which takes milliseconds, and not the run around them.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from gfjax._support.traces import TraceKey, holds_user_code, is_ours, trace_key, unique_key
from gfjax.flow.field import Field
from gfjax.flow.loop import Recorder
from gfjax.flow.mappings import ImplicitMapping
from gfjax.flow.scheme import Flow
from gfjax.flow.state import State, unevaluated
from gfjax.manifold import Orbitals
from gfjax.problem import Point, Problem

NO_CODE = TraceKey("")
_ATTRIBUTES = (
    "invariant",
    "has_hamiltonian",
    "has_empty_levels",
    "has_preconditioner",
    "faked_curvature",
    "stability_coarsening",
    "rotations",
    "passed_invariance_check",
    "gradient_scale",
    "basis_mask",
)


def code_key(
    problem: Problem, flow: Flow | None = None, record: Recorder | None = None
) -> TraceKey:
    """For `jit`. Code that cannot be traced gets a new key, so that the run names its fault."""
    if not (problem.runs_user_code or holds_user_code((flow, record))):
        return NO_CODE
    try:
        return trace_key(_calls, problem, flow, record)
    except Exception:
        return unique_key()


def _calls(problem: Problem, flow: Flow | None, record: Recorder | None) -> list[Any]:
    results = _of_problem(problem) if problem.runs_user_code else []
    if flow is not None and holds_user_code((flow, record)):
        # Each array gets a variable of its own, so that the trace tells which one is read.
        state = jax.tree.map(jnp.copy, unevaluated(problem, flow, problem.initial_orbitals))
        results += [state.memory, state.mapping_memory, *_of_flow(problem, flow, state)]
        results.append(record and record(state))
    return results


def _of_problem(problem: Problem) -> list[Any]:
    u = problem.initial_orbitals
    x, lagrange, terms = jnp.sin(u), u.mT @ u, problem.energy_terms(u)
    point = Point(u, jnp.sum(x), terms, jnp.cos(u), lagrange)
    arguments = {
        "euclidean_gradient": (u,),
        "evaluate": (u,),
        "gradient": (u,),
        "energy": (u,),
        "losses_from_start": (u,),
        "curved": (point, x, point.gradient),
        "hessian_product": (u, x),
        "project": (u, x),
        "tangent_part": (u, x),
        "generator": (u, x),
        "orbital_energies": (point,),
    }

    def is_replaced(name: str) -> bool:
        return not is_ours(getattr(type(problem), name))

    return [
        terms,
        _unless_missing(problem.precondition, u, lagrange, x),
        [getattr(problem, name) for name in _ATTRIBUTES],
        [getattr(problem, name)(*given) for name, given in arguments.items() if is_replaced(name)],
        is_replaced("linearize") and problem.linearize(u)[1](x),
    ]


def _unless_missing(method: Any, *arguments: Any) -> Any:
    """A flow with no preconditioner never calls it."""
    with contextlib.suppress(NotImplementedError):
        return method(*arguments)


def _of_flow(problem: Problem, flow: Flow, state: State) -> list[Any]:
    mapping, policy, direction = flow.auxiliary, flow.step, flow.direction
    u, g, d, dt, memory = state.orbitals, state.gradient, state.direction, state.dt, state.memory
    results: list[Any] = []
    if holds_user_code(policy):
        accepts = policy.accepts(state.info, dt, state.energy)
        results += [policy.needs_curvature, policy(state.info), accepts]
    if holds_user_code(direction):
        remembered = direction.remember(memory, d, g, state.evaluated)
        learns = direction.learns_from(problem, d)
        results += [direction(problem, state.point, memory, g), remembered, learns]
    if mapping is not None and holds_user_code(mapping):
        field = _StandIn(problem, u, d, jnp.arcsinh, state.mapping_memory, g=g)
        u_next = [state.rounding] if isinstance(mapping, ImplicitMapping) else []
        results += [mapping(field, dt, *u_next), field.memory, field.gradients]
    return results


class _StandIn(Field):
    """A field with no energy to trace. Any function will do that a mapping would not use itself."""

    def gradient(self, v: Orbitals) -> Orbitals:
        self.gradients += 1
        return jnp.arctanh(v)
