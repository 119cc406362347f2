"""A flow: an auxiliary mapping, a step policy and a direction."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.trees import is_traced
from gfjax.flow.directions import LBFGS, Direction, Gradient
from gfjax.flow.mappings import Extrapolated, ImplicitMapping, Linear, Mapping
from gfjax.flow.part import Part
from gfjax.flow.policies import Backtracking, BarzilaiBorwein, Fixed, StepPolicy, Zeta


class Flow(Part):
    """How the orbitals move: a pytree of three parts, whose numbers are its leaves.

    Args:
        auxiliary: Where A is evaluated. None is the current iterate, as in `Linear(0)`.
        step: By default `Zeta()`, or a backtracked unit step for L-BFGS.
        direction: By default the gradient.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(gfjax.Extrapolated(0.25), gfjax.Fixed(0.1))
        Flow(auxiliary=Extrapolated(m=0.25), step=Fixed(dt=0.1), direction=Gradient())
    """

    auxiliary: Mapping | ImplicitMapping | None
    step: StepPolicy
    direction: Direction

    def __init__(
        self,
        auxiliary: Mapping | ImplicitMapping | None = None,
        step: StepPolicy | None = None,
        direction: Direction | None = None,
    ) -> None:
        if step is None:
            step = Backtracking(Fixed(1.0)) if isinstance(direction, LBFGS) else Zeta()
        direction = Gradient() if direction is None else direction
        if not isinstance(auxiliary, Mapping | ImplicitMapping | None):
            raise InputError(f"auxiliary is {auxiliary!r}; give a mapping, such as Verlet().")
        if not isinstance(step, StepPolicy):
            raise InputError(f"step is {step!r}; give a step policy, such as Fixed(0.1).")
        if not isinstance(direction, Direction):
            raise InputError(f"direction is {direction!r}; give a direction, such as LBFGS().")
        if isinstance(direction, LBFGS):
            _check_fits_lbfgs(auxiliary, step)
        self.auxiliary, self.step, self.direction = map(_with_arrays, (auxiliary, step, direction))


def gf_ex() -> Flow:
    """The paper's GF-EX.

    Returns:
        The flow with the parameters of its section 5.

    Example:
        >>> import gfjax
        >>> gfjax.gf_ex().step
        Zeta(initial=0.1, eta=0.0001, theta=0.8)
    """
    return Flow(auxiliary=Extrapolated(m=0.5), step=Zeta(initial=0.1, eta=1e-4, theta=0.8))


def lbfgs() -> Flow:
    """The default flow: preconditioned L-BFGS with backtracking."""
    return Flow(direction=LBFGS())


def _with_arrays(part: Any) -> Any:
    """A user's plain floats as array leaves, as those of the built-in parts are."""

    def convert(value: Any, is_declared_float: bool = False) -> Any:
        if isinstance(value, Part):
            return _with_arrays(value)
        is_float = isinstance(value, float) or (is_declared_float and type(value) is int)
        return jax.device_put(np.float64(value)) if is_float else value

    if part is None:
        return None
    children, structure = jax.tree.flatten_with_path(
        part, lambda x: x is not part and isinstance(x, Part)
    )
    floats = {field.name for field in dataclasses.fields(part) if field.type in (float, "float")}
    return jax.tree.unflatten(
        structure, [convert(x, getattr(path[-1], "name", None) in floats) for path, x in children]
    )


def _check_fits_lbfgs(auxiliary: Mapping | ImplicitMapping | None, step: StepPolicy) -> None:
    at_iterate = auxiliary is None or (
        isinstance(auxiliary, Linear) and not is_traced(auxiliary) and not np.any(auxiliary.alpha)
    )
    if not at_iterate:
        raise InputError(
            f"L-BFGS gives a direction only at the current iterate, so it cannot be used with "
            f"{type(auxiliary).__name__}; leave `auxiliary` unset, or use Preconditioned()."
        )
    while isinstance(step, Backtracking):
        step = step.policy
    if isinstance(step, BarzilaiBorwein):
        raise InputError(
            "L-BFGS and Barzilai-Borwein would both scale the step by the same secant; "
            "leave `step` unset, or use Preconditioned()."
        )
