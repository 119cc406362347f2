"""Which numbers of a flow are trained, and in what form."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from gfjax._support.errors import InputError
from gfjax.flow.learned import LearnedPolicy
from gfjax.flow.part import Part
from gfjax.flow.scheme import Flow

Trainable = str | Sequence[str] | Callable[[Flow], Any] | None


def picked_names(flow: Flow, trainable: Trainable) -> tuple[str, ...]:
    """The dotted names of the arrays that `trainable` picks."""
    named = _by_name(flow)
    if callable(trainable):
        marked = eqx.tree_at(trainable, flow, replace_fn=lambda x: jax.tree.map(lambda _: None, x))
        picked = [name for name in named if name not in _by_name(marked)]
    else:
        if trainable is None:
            trainable = "step" if isinstance(flow.step, LearnedPolicy) else "all"
        wanted = [trainable] if isinstance(trainable, str) else list(trainable)

        def within(name: str, part: str) -> bool:
            return part == "all" or f"{name}.".startswith(f"{part}.")

        for part in wanted:
            if part not in ("all", "step") and not any(within(name, part) for name in named):
                known = ", ".join(list(named)[:12])
                raise InputError(f"The flow has no numbers {part!r} to train; it has {known}.")
        picked = [name for name in named if any(within(name, part) for part in wanted)]
    return tuple(picked)


def weights_of(flow: Flow, names: tuple[str, ...]) -> Flow:
    """The flow with None for what is not trained, and logarithms of what must stay positive."""
    picked = jax.tree.map_with_path(lambda path, x: x if _name(path) in names else None, flow)
    return _on_positive_fields(jnp.log, picked)


def with_weights(flow: Flow, weights: Flow) -> Flow:
    return eqx.combine(_on_positive_fields(jnp.exp, weights), flow)


def _on_positive_fields(function: Callable[[Any], Any], part: Any) -> Any:
    def mapped(path: Any, value: Any) -> Any:
        if isinstance(value, Part):
            return _on_positive_fields(function, value)
        return function(value) if _name(path) in part.positive_fields else value

    return jax.tree.map_with_path(
        mapped, part, is_leaf=lambda x: x is not part and isinstance(x, Part)
    )


def _by_name(flow: Flow) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(flow)
    return {_name(path): leaf for path, leaf in leaves if eqx.is_inexact_array(leaf)}


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
