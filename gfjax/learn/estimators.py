"""Two gradients of a loss over one truncated unroll of a batch of runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gfjax._support.trees import ratio, select
from gfjax.flow.algorithm import attempt
from gfjax.flow.features import CANDIDATES, FEATURES, observe
from gfjax.flow.learned import (
    Layer,
    LearnedPolicy,
    NetworkPolicy,
    apply_layers,
    guarded,
    new_layers,
)
from gfjax.flow.policies import StepInfo
from gfjax.flow.scheme import Flow
from gfjax.flow.state import History, State
from gfjax.flow.stopping import energy_noise, is_running, meets
from gfjax.flow.unroll import take_steps
from gfjax.learn.quadratic import SPECTRUM_BINS, QuadraticModel
from gfjax.learn.weights import with_weights
from gfjax.manifold import Scalar
from gfjax.problem import Problem

_DISCOUNT = 0.95  # so a step is judged by about the next twenty
_TRACE = 0.7  # λ of generalised advantage estimation: the less, the more the critic is trusted
_ENTROPY = 0.02  # keeps choices open early in training


class Iterate(NamedTuple):
    """What a loss judges."""

    energy_error: Scalar  # above the minimum, and never below the rounding noise
    gradient_norm: Scalar
    dt: Scalar  # of the step that reached it


Loss = Callable[[Iterate], Scalar]


def log_energy_error(iterate: Iterate) -> Scalar:
    """The default. It minds less than the gradient norm that a long step excites stiff modes."""
    return jnp.log(iterate.energy_error) / 2


def log_gradient_norm(iterate: Iterate) -> Scalar:
    return jnp.log(iterate.gradient_norm + 1e-30)


class Member(NamedTuple):
    """A run in progress. Its arrays may have a leading axis for the batch."""

    problem: Problem
    lowest: Scalar  # the energy of its minimum
    state: State

    def iterate(self, record: History) -> Iterate:
        noise = jax.lax.stop_gradient(energy_noise(self.problem, self.state.point))
        error = jnp.abs(record.energy - self.lowest) + noise + 1e-30
        return Iterate(error, record.gradient_norm, record.dt)


class Estimate(NamedTuple):
    gradient: Any  # of (weights, critic)
    states: State
    change: Scalar  # of the loss in one step, on average


def goes_further(state: State, tol: float) -> Bool[Array, "*batch"]:
    return is_running(state) & ~meets(state.gradient_norm, tol)


def by_derivative(
    flow: Flow, weights: Flow, members: Member, loss: Loss, horizon: int, tol: float
) -> Estimate:
    """Reverse mode through the steps. Late iterates count most, so that a long step can pay off."""
    emphasis = jnp.arange(1, horizon + 1.0) ** 4

    def objective(weights: Flow, member: Member) -> tuple[Scalar, tuple[State, Scalar]]:
        start = member.state
        own = with_weights(flow, weights)
        state, (records, _) = take_steps(member.problem, own, start, horizon, tol)
        losses = jax.vmap(lambda record: loss(member.iterate(record)))(records)
        # Past the tolerance there is nothing to learn, and soon only noise.
        last = jnp.sum(jnp.cumprod(~meets(records.gradient_norm[:-1], tol)))
        losses = losses[jnp.minimum(jnp.arange(horizon), last)]
        change = (losses[-1] - loss(member.iterate(start.row))) / (last + 1)
        return losses @ emphasis / jnp.sum(emphasis), (state, change)

    differentiate = eqx.filter_grad(objective, has_aux=True)
    gradients, (states, changes) = eqx.filter_vmap(lambda m: differentiate(weights, m))(members)
    # The dynamics are chaotic, so a few runs have huge gradients: cut each to the median length.
    squares = (jnp.sum(x.reshape(len(x), -1) ** 2, axis=1) for x in jax.tree.leaves(gradients))
    lengths = jnp.nan_to_num(jnp.sqrt(sum(squares)), nan=jnp.inf, posinf=jnp.inf)
    scales = ratio(1, jnp.maximum(lengths, jnp.median(lengths)), 0) / len(lengths)
    mean = jax.tree.map(lambda x: jnp.tensordot(scales, jnp.nan_to_num(x), 1), gradients)
    return Estimate((mean, []), states, jnp.mean(changes))


def new_critic(seed: int) -> list[Layer]:
    """A network that foresees how far the loss will fall. It serves only to lower the variance."""
    layers = new_layers((FEATURES + SPECTRUM_BINS, 64, 64, 1), seed + 1)
    return jax.tree.map(lambda x: x.astype(jnp.float32), layers)


class _Trial(NamedTuple):
    features: Float[Array, "*batch features"]
    candidates: Float[Array, "*batch candidates"]
    spectrum: Float[Array, "*batch bins"]
    choice: Array
    chose: Bool[Array, "*batch"]  # false where the safeguard is retrying
    running: Bool[Array, "*batch"]
    fall: Float[Array, "*batch"]  # of the loss


def by_sampling(
    flow: Flow,
    weights: Flow,
    members: Member,
    loss: Loss,
    horizon: int,
    tol: float,
    critic: list[Layer],
    key: PRNGKeyArray,
    remaining: Scalar,
) -> Estimate:
    """Actor-critic: draw each choice at random, and favour those that did better than foreseen.

    A choice has no derivative, and this also feels the cost of a step that the safeguard refuses.
    """
    flow = with_weights(flow, weights)
    noise = jax.random.gumbel(key, (len(members.lowest), horizon + 1, CANDIDATES), jnp.float32)
    states, trials = eqx.filter_vmap(lambda m, z: _try_out(flow, m, loss, tol, z))(members, noise)
    running, chose = trials.running[:, :-1], (trials.chose & trials.running)[:, :-1]
    seen = jnp.concatenate([trials.features, trials.spectrum], axis=-1).astype(jnp.float32)
    lag = jnp.arange(horizon)[:, None] - jnp.arange(horizon)
    decay = jnp.where(lag >= 0, (_DISCOUNT * _TRACE) ** lag, 0)

    def mean(x: Array, where: Array) -> Scalar:
        return jnp.sum(jnp.where(where, x, 0)) / jnp.maximum(jnp.sum(where), 1)

    def surrogate(networks: tuple[Flow, list[Layer]]) -> Scalar:
        policy: Any = with_weights(flow, networks[0]).step
        values = 2 * apply_layers(networks[1], seen)[..., 0]
        foreseen = jax.lax.stop_gradient(values)
        surprise = trials.fall[:, :-1] + _DISCOUNT * foreseen[:, 1:] - foreseen[:, :-1]
        advantage = jnp.where(running, surprise, 0) @ decay
        misfit = mean((values[:, :-1] - foreseen[:, :-1] - advantage) ** 2, running)
        advantage -= mean(advantage, chose)
        advantage /= jnp.sqrt(mean(advantage**2, chose)) + 1e-12
        scores, _ = jax.vmap(jax.vmap(policy.judge))(trials.features, trials.candidates)
        logs = jax.nn.log_softmax(scores)[:, :-1]
        taken = jnp.take_along_axis(logs, trials.choice[:, :-1, None], axis=-1)[..., 0]
        entropy = -jnp.sum(jnp.exp(logs) * logs, axis=-1)
        return misfit - mean(taken * advantage + _ENTROPY * remaining * entropy, chose)

    gradient = eqx.filter_grad(surrogate)((weights, critic))
    return Estimate(gradient, states, -mean(trials.fall[:, :-1], running))


class _Drawn(LearnedPolicy):
    """A dt that was drawn already, which is judged as the network's own would be."""

    dt: Scalar

    def propose(self, info: StepInfo) -> Scalar:
        return jnp.log(self.dt)

    def __call__(self, info: StepInfo) -> Scalar:
        return self.dt


def _try_out(
    flow: Flow, member: Member, loss: Loss, tol: float, noise: Float[Array, "trials candidates"]
) -> tuple[State, _Trial]:
    policy, problem = flow.step, member.problem
    assert isinstance(policy, NetworkPolicy)

    def trial(state: State, z: Float[Array, " candidates"]) -> tuple[State, _Trial]:
        features, candidates = observe(state.info)
        scores, stretch = policy.judge(features, candidates)
        choice, chose = jnp.argmax(scores + z), state.rejections == 0
        dt = guarded(state.info, policy.proposal(state.info, candidates[choice] + stretch))
        drawn, running = eqx.tree_at(lambda f: f.step, flow, _Drawn(dt)), goes_further(state, tol)
        end = select(running, attempt(problem, drawn, state, tol), state)
        fall = loss(member.iterate(state.row)) - loss(member.iterate(end.row))
        is_model = isinstance(problem, QuadraticModel)
        spectrum = problem.spectrum(state.point.u) if is_model else jnp.zeros(SPECTRUM_BINS)  # type: ignore[attr-defined]
        return end, _Trial(features, candidates, spectrum, choice, chose, running, fall)

    return jax.lax.scan(trial, member.state, noise)
