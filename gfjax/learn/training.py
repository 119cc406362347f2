"""`train`: fit the numbers of a flow to a set of problems."""

import dataclasses
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax

from gfjax._support.errors import ConvergenceWarning, InputError
from gfjax._support.parameters import count, positive
from gfjax._support.traces import TraceKey
from gfjax._support.warn import warn
from gfjax.batch.stacks import stack
from gfjax.flow.learned import NetworkPolicy
from gfjax.flow.scheme import Flow
from gfjax.flow.size_classes import padded_alike
from gfjax.flow.solve import prepared, solve
from gfjax.learn import training_folder
from gfjax.learn.estimators import Iterate, Loss, log_energy_error, log_gradient_norm
from gfjax.learn.identity import identity_of, training_key
from gfjax.learn.quadratic import QuadraticModel, quadratic_models
from gfjax.learn.updates import (
    LONGEST_RUN,
    Examples,
    Learner,
    Settings,
    learn,
    new_learner,
    validate,
)
from gfjax.learn.weights import Trainable, picked_names, with_weights
from gfjax.problem import Problem
from gfjax.runs.policy import restored, save_policy
from gfjax.runs.stored_state import STATE, by_name, from_names, named_arrays

_LOSSES = {"energy": log_energy_error, "gradient": log_gradient_norm}


@dataclasses.dataclass(frozen=True)
class Training:
    """The flow that did best on validation, and the learning curve by column."""

    flow: Flow
    curve: dict[str, np.ndarray]
    best: int  # the row of the curve that `flow` comes from


class _Progress(NamedTuple):
    learner: Learner
    best: Any  # weights
    training: Examples
    validation: Examples


def train(
    flow: Flow,
    problems: Iterable[Problem],
    validation: Iterable[Problem] | None = None,
    *,
    loss: str | Loss = "energy",
    method: str | None = None,
    modes: int | None = None,
    updates: int = 200,
    horizon: int = 16,
    batch: int = 16,
    learning_rate: float = 2e-3,
    validate_every: int | None = None,
    tol: float = 1e-6,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    trainable: Trainable = None,
    optimiser: optax.GradientTransformation | None = None,
) -> Training:
    """Train the numbers of a flow on a batch of vmapped runs.

    Each update takes every run `horizon` steps further, and a run that has reached `tol` gives way
    to a new one.

    Args:
        flow: Any flow, with built-in parts or your own.
        problems: To train on. Without `modes` they are stacked, so must be of one kind.
        validation: Those that pick the best flow. By default `problems`.
        loss: "energy", "gradient", or a function of an iterate with the fields `energy_error`,
            `gradient_norm` and `dt`.
        method: "derivative" (through the steps) or "sampling" (of a `NetworkPolicy`'s choices,
            and its default).
        modes: If given, each problem is replaced by a quadratic model of this size, which is far
            cheaper.
        updates: How many.
        horizon: The steps of each run in an update.
        batch: The number of runs.
        learning_rate: Of the default optimiser, Adam. It falls to zero over the second half.
        validate_every: Updates between validations, each of which saves. By default a twentieth.
        tol: The gradient norm at which a run ends.
        seed: Of the problems drawn and the choices sampled.
        output: A folder for the best flow, the curve and a checkpoint.
        resume: Whether to go on from that checkpoint.
        overwrite: Whether to discard it.
        progress: Whether to print the curve to standard error.
        trainable: Which numbers move: "all", names such as `["auxiliary.m", "step"]`, or a
            function of the flow that returns them. By default those of a `LearnedPolicy` if the
            flow has one, and otherwise all.
        optimiser: Any Optax optimiser, in place of Adam.

    Returns:
        An object with `flow`, which did best on validation, and `curve`, the learning curve by
        column.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> flow = gfjax.Flow(step=gfjax.Fixed(0.05))
        >>> trained = gfjax.train(flow, [problem], updates=20, batch=1, learning_rate=0.05)
        >>> print(trained.flow.step.dt > 0.05)
        True
    """
    method = _checked_method(flow, method)
    picked = picked_names(flow, trainable)
    if not picked:
        raise InputError("There is nothing to train; give a flow with real numbers, and pick some.")
    if method == "sampling" and picked != picked_names(flow, None):
        raise InputError("Sampling trains only a network's choices; use the method derivative.")
    settings = Settings(
        method,
        _checked_loss(loss),
        count(updates, "updates", 1, 10**6),
        count(horizon, "horizon", 1, LONGEST_RUN),
        count(batch, "batch", 1, 2048),
        _positive(learning_rate, "learning_rate"),
        count(seed, "seed", 0, 2**31 - 2),
        _positive(tol, "tol"),
        picked,
        _checked_optimiser(optimiser),
    )
    every = -(-updates // 20) if validate_every is None else validate_every
    every = count(every, "validate_every", 1)
    modes = None if modes is None else count(modes, "modes", 3, 1000)
    sets = [_checked_problems(problems, "problems")]
    if validation is not None:
        sets.append(_checked_problems(validation, "validation"))
    flow, _ = prepared(sets[0][0], flow, None)
    key = training_key(flow, sets, settings)
    identity = identity_of(flow, sets, settings, key) | {"modes": modes, "validate_every": every}

    def say(message: str) -> None:
        if progress:
            print(message, file=sys.stderr, flush=True)

    with training_folder.LAYOUT.opened(output, resume, overwrite) as folder:
        if folder is not None and resume and (folder / training_folder.CHECKPOINT).exists():
            state, curve = _restored(folder, identity, flow, sets, modes, settings, key)
        else:
            say(f"Finding the minima of {sum(map(len, sets))} problems.")
            state, curve = _start(flow, _examples(sets, flow, modes), settings, key), []
        say("update  loss change a step  validation cost  failures")
        while not curve or curve[-1][0] < updates:
            learner, change = state.learner, jnp.asarray(np.nan)
            if curve:
                until = np.asarray(min(curve[-1][0] + every, updates), np.int32)
                learner, change = learn(flow, state.training, settings, learner, until, key=key)
            trained = with_weights(flow, learner.weights)
            scores = validate(trained, state.validation, settings.tol, key=key)
            curve.append([float(x) for x in (learner.update, change, *scores)])
            is_best = _best_row(curve) == len(curve) - 1
            state = state._replace(learner=learner, best=learner.weights if is_best else state.best)
            _save(folder, identity, flow, state, curve)
            say("{:6.0f}  {:18.4f}  {:15.2f}  {:8.0f}".format(*curve[-1]) + "  best" * is_best)
        _save(folder, identity, flow, state, curve)  # a kill may have come between two files

    best = _best_row(curve)
    if curve[best][-1] > 0:
        message = (
            f"Even the best policy left {curve[best][-1]:.0f} validation runs unconverged after "
            f"{LONGEST_RUN} steps. Train for longer, or on easier problems."
        )
        warn(message, ConvergenceWarning)
    columns = dict(zip(training_folder.COLUMNS, np.array(curve).T, strict=True))
    return Training(with_weights(flow, state.best), columns, best)


def _examples(sets: list[list[Problem]], flow: Flow, modes: int | None) -> list[Examples]:
    members = [problem for each in sets for problem in each]
    if modes is not None:
        members = list(quadratic_models(members, flow.direction, modes))
    ends = np.cumsum([len(each) for each in sets])
    spans = [slice(end - len(each), end) for end, each in zip(ends, sets, strict=True)]
    stacks = [stack(members[span]) for span in spans]
    lowest = np.zeros(len(members))
    for index, problem in enumerate(padded_alike(members)):
        if not isinstance(problem, QuadraticModel):
            solution = solve(problem, tol=1e-8)
            if not solution.converged:
                raise InputError(f"Problem {index} has no minimum that L-BFGS finds; leave it out.")
            lowest[index] = solution.energy
    return [Examples(s, jnp.asarray(lowest[span])) for s, span in zip(stacks, spans, strict=True)]


def _start(
    flow: Flow, examples: Sequence[Examples], settings: Settings, key: TraceKey
) -> _Progress:
    learner = new_learner(flow, examples[0], settings, key=key)
    return _Progress(learner, learner.weights, examples[0], examples[-1])


def _stored_part(state: _Progress) -> _Progress:
    """Models are small and took long to make. Molecules are the reverse."""
    learner = state.learner
    state = state._replace(learner=learner._replace(states=by_name(learner.states, STATE)))  # type: ignore[arg-type]
    if isinstance(state.training.problems, QuadraticModel):
        return state
    return eqx.tree_at(lambda s: (s.training.problems, s.validation.problems), state, (None, None))


def _save(
    folder: Path | None, identity: dict[str, Any], flow: Flow, state: _Progress, curve: list[Any]
) -> None:
    if folder is None:
        return
    arrays = named_arrays(_stored_part(state)) | {"curve": np.array(curve)}
    training_folder.write_checkpoint(folder, identity, arrays)
    row = dict(zip(training_folder.COLUMNS, curve[_best_row(curve)], strict=True))
    notes = {key: value for key, value in identity.items() if key != "flow"} | row
    save_policy(folder / training_folder.POLICY, with_weights(flow, state.best), notes)


def _restored(
    folder: Path,
    identity: dict[str, Any],
    flow: Flow,
    sets: list[list[Problem]],
    modes: int | None,
    settings: Settings,
    key: TraceKey,
) -> tuple[_Progress, list[list[float]]]:
    arrays = training_folder.read_checkpoint(folder, identity)
    if modes is not None:
        model = QuadraticModel(jnp.ones(modes), jnp.ones(modes), jnp.ones((3, modes)))
        sets = [[model] * len(each) for each in sets]
    examples = [Examples(stack(each), jnp.zeros(len(each))) for each in sets]
    blank = _start(flow, examples, settings, key)
    path = folder / training_folder.CHECKPOINT
    state = restored(_stored_part(blank), arrays, training_folder.FORMAT, path)
    states = from_names(blank.learner.states, STATE, state.learner.states)
    state = state._replace(learner=state.learner._replace(states=states))
    if state.training.problems is None:
        state = state._replace(
            training=blank.training._replace(lowest=state.training.lowest),
            validation=blank.validation._replace(lowest=state.validation.lowest),
        )
    return state, arrays["curve"].tolist()


def _best_row(curve: list[list[float]]) -> int:
    """The fewest failures, and then the least cost."""
    return min(range(len(curve)), key=lambda row: (curve[row][3], curve[row][2]))


def _checked_method(flow: Any, method: str | None) -> str:
    if not isinstance(flow, Flow):
        raise InputError(f"The flow is {flow!r:.60}; give a Flow, such as gf_ex().")
    is_network = type(flow.step) is NetworkPolicy
    if method not in (None, "derivative", "sampling"):
        raise InputError(f"method is {method!r}; use derivative or sampling.")
    if method == "sampling" and not is_network:
        kind = type(flow.step).__name__
        raise InputError(f"A {kind} makes no choices to sample; use the method derivative.")
    return method or ("sampling" if is_network else "derivative")


def _checked_optimiser(optimiser: Any) -> optax.GradientTransformation | None:
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(f"optimiser is {optimiser!r:.60}; give one such as optax.adam(1e-2).")
    return optimiser


def _checked_loss(loss: Any) -> Loss:
    if isinstance(loss, str) and loss in _LOSSES:
        return _LOSSES[loss]
    if not callable(loss):
        raise InputError(f"loss is {loss!r}; give energy, gradient or a function of an iterate.")
    value = loss(Iterate(*jnp.array([1e-3, 1e-2, 0.1])))
    if not eqx.is_array_like(value) or np.shape(value) != () or not np.isfinite(value):
        raise InputError(f"The loss gives {str(value)[:40]!r}; make it return one finite number.")
    return loss


def _checked_problems(given: Any, name: str) -> list[Problem]:
    members = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not members:
        raise InputError(f"{name} is empty or no list; give a list of at least one problem.")
    for problem in members:
        prepared(problem, None, None)
        if problem.initial_orbitals.dtype != jnp.float64:
            raise InputError("Training needs float64 problems; the policy then serves float32 too.")
    return members


def _positive(value: Any, name: str) -> float:
    if positive(value, name).ndim > 0:
        raise InputError(f"{name} is a list; give one number.")
    return float(value)
