"""What makes two trainings the same one, for their compiled programs and for a resume."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gfjax
from gfjax._support.errors import InputError
from gfjax._support.traces import TraceKey, holds_user_code, trace_key
from gfjax.custom_problem import CustomProblem
from gfjax.flow.scheme import Flow
from gfjax.flow.user_code import code_key
from gfjax.learn.estimators import Iterate, new_critic
from gfjax.learn.updates import Settings
from gfjax.learn.weights import picked_names, weights_of
from gfjax.problem import Problem
from gfjax.runs import storage
from gfjax.runs.checkpoint import as_first_stored, describe_flow, describe_problem
from gfjax.runs.digests import data_digest, stored_digest


def training_key(flow: Flow, sets: list[list[Problem]], settings: Settings) -> TraceKey:
    """The traces of all the user's code: parts, energies, the loss and the optimiser."""
    problems = [problem for each in sets for problem in each]
    keys = [code_key(problems[0], flow), *map(code_key, problems[1:])]
    if holds_user_code(settings.loss):
        keys.append(trace_key(settings.loss, Iterate(*jnp.ones(3))))
    if (optimiser := settings.optimiser) is not None:
        _behaviour(optimiser)  # which names the fault of one that cannot be traced as below
        critic = new_critic(settings.seed) if settings.method == "sampling" else []
        weights = (weights_of(flow, settings.trainable), critic)
        keys.append(
            trace_key(lambda g, w: optimiser.update(g, optimiser.init(w), w), *[weights] * 2)
        )
    digests, live, is_partial = zip(*keys, strict=True)
    return TraceKey(_digest(digests) if any(digests) else "", live, any(is_partial))


def identity_of(
    flow: Flow, sets: list[list[Problem]], settings: Settings, key: TraceKey
) -> dict[str, Any]:
    """JSON values, which a checkpoint must match."""
    picked = settings.trainable
    # These were traced when they were built, and `describe_problem` knows them by name alone.
    frozen = [_frozen_functions(problem) for each in sets for problem in each]
    has_code = key.digest or key.is_partial or any(x is not None for x in frozen)
    return vars(settings) | {
        "loss": getattr(settings.loss, "__name__", type(settings.loss).__name__),
        # Each is None where the first format, which lacks it, had no choice.
        "trainable": None if picked == picked_names(flow, "step") else list(picked),
        "optimiser": settings.optimiser and _behaviour(settings.optimiser),
        "flow": describe_flow(flow),
        "problems": _digest([[as_first_stored(describe_problem(p)) for p in s] for s in sets]),
        "code": data_digest([stored_digest(key), frozen]) if has_code else None,
        "traced_by": {"gfjax": gfjax.__version__, "jax": jax.__version__},
    }


def _frozen_functions(problem: Any) -> Any:
    if isinstance(problem, CustomProblem):
        return problem.snapshot, problem.preconditioner
    return getattr(getattr(problem, "functional", None), "custom", None)


def _behaviour(optimiser: optax.GradientTransformation) -> str:
    """What it does to a few gradients, which any version of JAX can compare."""
    x, path = jnp.array([0.5, -2.0]), []
    state = optimiser.init(x)
    for gradient in ([1.0, 30.0], [-0.2, 1e-3], [0.7, -4.0]):
        try:
            change, state = optimiser.update(jnp.array(gradient), state, x)
        except TypeError as error:
            raise InputError(
                f"The optimiser needs more than gradients ({error}); give a first-order one."
            ) from None
        path += [f"{value:.9g}" for value in np.asarray(change)]
    return _digest(path)


def _digest(content: Any) -> str:
    return hashlib.sha256(storage.to_json(content).encode()).hexdigest()[:16]
