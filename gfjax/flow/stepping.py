"""`init` and `step`: the flow one accepted step at a time, for loops and losses of your own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from gfjax._support.compiling import jit
from gfjax._support.errors import InputError
from gfjax._support.parameters import Number
from gfjax._support.trees import full_precision, ratio, select
from gfjax.flow.algorithm import first_state, proposed_dt, replay
from gfjax.flow.loop import Run, advance
from gfjax.flow.scheme import Flow
from gfjax.flow.solve import prepared
from gfjax.flow.stability import unchecked
from gfjax.flow.state import State, unevaluated
from gfjax.flow.stopping import NEVER, Rule, judged
from gfjax.flow.user_code import code_key
from gfjax.manifold import Scalar
from gfjax.problem import Problem


def init(problem: Problem, flow: Flow | None = None, *, tol: Number | None = None) -> State:
    """The state of a flow at the problem's initial orbitals.

    Args:
        problem: Any problem.
        flow: By default, that of `solve`.
        tol: The gradient norm at which the status is "converged", as for `solve`.

    Returns:
        A pytree with `orbitals`, `energy`, `gradient_norm`, `steps` (zero) and `status`.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> state = gfjax.init(problem, gfjax.gf_ex())
        >>> print(state.energy, state.steps, state.status)
        1.5 0 running
    """
    flow, tol = prepared(problem, flow, tol)
    return _init(problem, flow, tol, key=code_key(problem, flow))


def step(problem: Problem, flow: Flow | None, state: State, *, tol: Number | None = None) -> State:
    """Take one accepted step: the one that `solve` would take.

    A pure function, for `jit`, `vmap`, `scan` and derivatives in either mode. It goes on from a
    converged state too. Where no step can be accepted, the iterate stays and the status says why.

    Args:
        problem: That of `init`.
        flow: That of `init`. Its numbers may change from step to step.
        state: From `init` or `step`.
        tol: The gradient norm at which the status is "converged", as for `solve`.

    Returns:
        The next state.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> state = gfjax.init(problem)
        >>> while state.status == "running":
        ...     state = gfjax.step(problem, None, state)
        >>> print(state.status, state.energy.round(9))
        converged 0.0
    """
    flow, tol = prepared(problem, flow, tol)
    if not isinstance(state, State):
        raise InputError(f"The state is a {type(state).__name__}; make one with gfjax.init.")
    return _step(problem, flow, state, tol, key=code_key(problem, flow))


@jit
@full_precision
def _init(problem: Problem, flow: Flow, tol: Scalar) -> State:
    return judged(first_state(problem, flow), tol)


@jit
@full_precision
def _step(problem: Problem, flow: Flow, state: State, tol: Scalar) -> State:
    expected = eqx.filter_eval_shape(unevaluated, problem, flow, problem.initial_orbitals)
    if _layout(state) != _layout(expected):
        raise InputError(
            "The state is of another problem or kind of flow, or is a batch. Start anew with "
            "init(problem.with_initial_orbitals(state.orbitals), flow), or map with jax.vmap."
        )
    return judged(accepted_step(problem, flow, state, jnp.array(True)), tol)


def _layout(state: State) -> Any:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


@eqx.filter_custom_jvp
def accepted_step(problem: Problem, flow: Flow, state: State, wanted: Bool[Array, ""]) -> State:
    """The loop, for one step if it is `wanted`, whatever the gradient norm."""
    until, dtype = state.steps + wanted, state.dt.dtype
    run = Run(judged(state, NEVER), unchecked(problem))
    rule = Rule(jnp.asarray(NEVER, dtype), until, False)
    return advance(problem, flow, run, rule, until)[0].state


@accepted_step.def_jvp
@full_precision
def _accepted_step_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[State, State]:
    """How far dt had to shrink has no derivative. So find that, and replay the accepted attempt."""
    _, flow, state, _ = primals
    end = accepted_step(*primals)
    moved = end.steps > state.steps
    factor = jax.lax.stop_gradient(ratio(end.dt, proposed_dt(flow, state), 0))

    @eqx.filter_checkpoint  # reverse mode keeps only the state
    def replayed(problem: Problem, flow: Flow, state: State) -> State:
        dt = jnp.where(moved, proposed_dt(flow, state), 0) * jnp.where(moved, factor, 0)
        return select(moved, replay(problem, flow, state, dt), state)

    return end, eqx.filter_jvp(replayed, primals[:3], tangents[:3])[1]
