"""The compiled part of training: a pool of runs that go on from one update to the next."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gfjax._support.compiling import jit
from gfjax._support.trees import full_precision, select
from gfjax.flow.algorithm import first_state
from gfjax.flow.learned import Layer
from gfjax.flow.scheme import Flow
from gfjax.flow.solve import solve
from gfjax.flow.state import State, unevaluated
from gfjax.learn.estimators import (
    Loss,
    Member,
    by_derivative,
    by_sampling,
    goes_further,
    new_critic,
)
from gfjax.learn.quadratic import QuadraticModel
from gfjax.learn.weights import weights_of, with_weights
from gfjax.manifold import Scalar
from gfjax.problem import Problem

LONGEST_RUN = 600  # steps; a run that needs more has failed
_VALIDATION_RUNS = 192  # of models, which are cheap: one run's cost varies by a tenth


@dataclasses.dataclass(frozen=True)
class Settings:
    method: str
    loss: Loss
    updates: int
    horizon: int
    batch: int
    learning_rate: float
    seed: int
    tol: float
    trainable: tuple[str, ...]
    optimiser: optax.GradientTransformation | None


class Examples(NamedTuple):
    problems: Problem  # stacked
    lowest: Float[Array, " examples"]  # the energy of each minimum

    def pick(self, index: Int[Array, ""], key: PRNGKeyArray) -> tuple[Problem, Scalar]:
        problem, lowest = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, self)
        return problem.varied(key) if isinstance(problem, QuadraticModel) else problem, lowest


class Learner(NamedTuple):
    """All that training needs to go on."""

    update: Int[Array, ""]
    weights: Any  # the flow, with None for what is not trained
    critic: list[Layer]
    moments: Any  # the optimiser's state
    draws: Int[Array, " batch"]  # the number that decides each run's problem
    states: State


@jit
def new_learner(flow: Flow, examples: Examples, settings: Settings) -> Learner:
    weights = weights_of(flow, settings.trainable)
    critic = new_critic(settings.seed) if settings.method == "sampling" else []
    problem, _ = examples.pick(jnp.array(0), jax.random.key(0))
    # These runs look finished, so the first update replaces them.
    state = unevaluated(problem, flow, problem.initial_orbitals)
    states = jax.tree.map(lambda x: jnp.zeros((settings.batch, *x.shape), x.dtype), state)
    moments = (settings.optimiser or optax.scale_by_adam()).init((weights, critic))
    draws = jnp.zeros(settings.batch, jnp.int32)
    return Learner(jnp.zeros((), jnp.int32), weights, critic, moments, draws, states)


@jit
@full_precision
def learn(
    flow: Flow, examples: Examples, settings: Settings, learner: Learner, until: Int[Array, ""]
) -> tuple[Learner, Scalar]:
    """Go on to update `until`. Also gives the mean change of the loss in a step."""

    def once(_: Array, carry: tuple[Learner, Scalar]) -> tuple[Learner, Scalar]:
        learner, change = _update(flow, examples, settings, carry[0])
        return learner, carry[1] + change

    first = learner.update
    learner, total = jax.lax.fori_loop(first, until, once, (learner, jnp.zeros(())))
    return learner, total / (until - first)


def _update(
    flow: Flow, examples: Examples, settings: Settings, learner: Learner
) -> tuple[Learner, Scalar]:
    given, flow = flow, with_weights(flow, learner.weights)
    problem_key, choice_key = jax.random.split(jax.random.key(settings.seed))
    goes_on = goes_further(learner.states, settings.tol) & (learner.states.steps < LONGEST_RUN // 3)
    fresh = learner.update * settings.batch + jnp.arange(settings.batch, dtype=jnp.int32)
    draws = jnp.where(goes_on, learner.draws, fresh)

    def member(draw: Int[Array, ""], goes_on: Bool[Array, ""], state: State) -> Member:
        which, how = jax.random.split(jax.random.fold_in(problem_key, draw))
        problem, lowest = examples.pick(jax.random.randint(which, (), 0, len(examples.lowest)), how)
        return Member(problem, lowest, select(goes_on, state, first_state(problem, flow)))

    members = eqx.filter_vmap(member)(draws, goes_on, learner.states)
    remaining = 1 - learner.update / settings.updates
    unroll = (given, learner.weights, members, settings.loss, settings.horizon, settings.tol)
    if settings.method == "sampling":
        key = jax.random.fold_in(choice_key, learner.update)
        estimate = by_sampling(*unroll, learner.critic, key, remaining)
    else:
        estimate = by_derivative(*unroll)

    gradient = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), estimate.gradient)
    current = (learner.weights, learner.critic)
    optimiser = settings.optimiser or optax.scale_by_adam()
    steps, moments = optimiser.update(gradient, learner.moments, current)
    if settings.optimiser is None:
        rate = settings.learning_rate * jnp.minimum(1, 2 * remaining)
        steps = jax.tree.map(lambda x: -rate * x, steps)
    weights, critic = optax.apply_updates(current, steps)  # type: ignore[misc]
    new = Learner(learner.update + 1, weights, critic, moments, draws, estimate.states)
    return new, estimate.change


@jit
def validate(flow: Flow, examples: Examples, tol: float) -> tuple[Scalar, Int[Array, ""]]:
    """The geometric mean of the work to reach `tol`, and how many runs did not."""
    size = len(examples.lowest)
    is_model = isinstance(examples.problems, QuadraticModel)

    def run(number: Int[Array, ""]) -> tuple[Array, Array]:
        problem, _ = examples.pick(number % size, jax.random.key(number))
        solution = solve(problem, flow, tol, LONGEST_RUN)
        work = solution.gradient_evaluations + solution.hessian_products
        return jnp.where(
            solution.converged, work, jnp.maximum(work, LONGEST_RUN)
        ), solution.converged

    runs = size * (-(-_VALIDATION_RUNS // size) if is_model else 1)
    work, converged = jax.lax.map(run, jnp.arange(runs))
    return jnp.exp(jnp.mean(jnp.log(work.astype(float)))), jnp.sum(~converged)
