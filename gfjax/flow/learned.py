"""Step policies with weights to train, under a safeguard that no weights can undo."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gfjax._support.errors import InputError
from gfjax._support.parameters import Number, count, positive
from gfjax.flow.features import (
    CANDIDATES,
    FEATURES,
    LEAST_OF_FIVE,
    LONG,
    SHORT,
    observe,
    secants_of,
)
from gfjax.flow.policies import RECENT, StepInfo, StepPolicy
from gfjax.manifold import Scalar

# The safeguard's numbers are no leaves, so that training cannot move them.
_ETA = 1e-4
_THETA = 0.8
_MARGIN = 8.0  # how far dt may lie outside the latest Barzilai-Borwein lengths
_WIDEST = 1e6  # the bound on dt, and on its inverse, while there are none

Layer = tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]


class LearnedPolicy(StepPolicy):
    """The base class of policies whose `propose(info)` may return any logarithm of dt.

    dt stays near the latest Barzilai-Borwein lengths, no step is longer than θ = 0.8, and a step
    is accepted only if it ends η dt ⟨g, D⟩ below the highest of the latest ten energies.

    Example:
        >>> import gfjax
        >>> class Reckless(gfjax.LearnedPolicy):
        ...     def propose(self, info):
        ...         return 100.0
        >>> import jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> print(gfjax.solve(problem, gfjax.Flow(step=Reckless())).status)
        converged
    """

    @abc.abstractmethod
    def propose(self, info: StepInfo) -> Scalar:
        """The logarithm of the next dt."""

    def __call__(self, info: StepInfo) -> Scalar:
        return guarded(info, self.propose(info))

    def accepts(self, info: StepInfo, dt: Scalar, energy_change: Scalar) -> Bool[Array, ""]:
        return energy_change <= jnp.max(info.recent.energy) - _ETA * dt * info.slope


def guarded(info: StepInfo, log_dt: Scalar) -> Scalar:
    """The dt that the safeguard makes of a proposal."""
    past = secants_of(info)
    least = jnp.where(past.known[0], jnp.min(past.short) / _MARGIN, 1 / _WIDEST)
    most = jnp.where(past.known[0], jnp.max(past.long) * _MARGIN, _WIDEST)
    log_dt = jnp.where(jnp.isnan(log_dt), jnp.log(past.short[0]), log_dt)
    dt = jnp.exp(jnp.clip(log_dt, jnp.log(least), jnp.log(most)))
    # Timid steps pass any test of decrease, so a run of them is ended by force.
    is_timid = (info.step >= RECENT) & past.known[0] & (jnp.max(info.recent.dt) < past.short[0])
    dt = jnp.where(is_timid, jnp.maximum(dt, past.long[0]), dt)
    # Under negative curvature the energy falls faster than the slope says.
    dt = jnp.where(past.known[0], dt, jnp.maximum(dt, 2 * info.recent.dt[0]))
    return info.within(dt, jnp.asarray(_THETA, dt.dtype))


class Schedule(LearnedPolicy):
    """A list of step lengths that repeats, blind to the run but for the safeguard.

    Args:
        dt: The lengths, whose logarithms are the weights.

    Example:
        >>> import gfjax
        >>> gfjax.Schedule([1.0, 1.0])
        Schedule(log_dt=[0.0, 0.0])
    """

    log_dt: Float[Array, " period"]

    def __init__(self, dt: Number | list[float]) -> None:
        lengths = positive(dt, "dt")
        if lengths.ndim != 1 or lengths.size == 0:
            raise InputError(f"dt has shape {lengths.shape}; give a list, such as [0.05, 0.5].")
        self.log_dt = jnp.log(lengths)

    def propose(self, info: StepInfo) -> Scalar:
        return self.log_dt[info.step % len(self.log_dt)]


class NetworkPolicy(LearnedPolicy):
    """A network that picks one of 16 secant and Ritz step lengths, and stretches it up to twofold.

    Untrained, it is `BarzilaiBorwein(initial)` under the safeguard.

    Args:
        width: Of its two hidden layers.
        initial: The first dt.
        seed: Of its random weights.

    Example:
        >>> import gfjax
        >>> [weights.shape for weights, _ in gfjax.NetworkPolicy(width=8).layers]
        [(88, 8), (8, 8), (8, 17)]
    """

    layers: list[Layer]
    log_initial: Scalar

    def __init__(self, width: int = 48, initial: Number = 0.1, seed: int = 0) -> None:
        width = count(width, "width", 1, 4096)
        sizes = (FEATURES, width, width, CANDIDATES + 1)
        self.layers = new_layers(sizes, count(seed, "seed", 0, 2**31 - 1))
        self.log_initial = jnp.log(positive(initial, "initial"))

    def propose(self, info: StepInfo) -> Scalar:
        features, candidates = observe(info)
        scores, stretch = self.judge(features, candidates)
        return self.proposal(info, candidates[jnp.argmax(scores)] + stretch)

    def judge(
        self, features: Float[Array, " features"], candidates: Float[Array, " candidates"]
    ) -> tuple[Float[Array, " candidates"], Scalar]:
        """A score for each candidate, and the logarithm of the stretch."""
        outputs = apply_layers(self.layers, features)
        is_mixed = candidates[SHORT] - candidates[LONG] < float(np.log(0.8))
        by_rule = jnp.arange(CANDIDATES) == jnp.where(is_mixed, LEAST_OF_FIVE, LONG)
        return 2 * outputs[:-1] + 3 * by_rule, float(np.log(2)) * jnp.tanh(outputs[-1])

    def proposal(self, info: StepInfo, chosen: Scalar) -> Scalar:
        """The chosen log dt, unless there is no secant to have chosen by."""
        return jnp.where(secants_of(info).known[0], chosen, self.log_initial)


def new_layers(sizes: tuple[int, ...], seed: int) -> list[Layer]:
    """A perceptron whose outputs start at zero."""
    random = np.random.default_rng(seed)
    shapes = zip(sizes, sizes[1:], strict=False)
    weights = [random.normal(size=shape) / shape[0] ** 0.5 for shape in shapes]
    weights[-1] = np.zeros_like(weights[-1])
    return [(jnp.asarray(w), jnp.asarray(np.zeros(w.shape[1]))) for w in weights]


def apply_layers(layers: list[Layer], x: Float[Array, "*batch n"]) -> Float[Array, "*batch m"]:
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]
