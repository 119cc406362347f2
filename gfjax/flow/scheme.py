"""A flow: an auxiliary mapping, a step policy and a direction."""

import equinox as eqx
import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.trees import is_traced
from gfjax.flow.directions import LBFGS, Direction, Gradient
from gfjax.flow.mappings import Extrapolated, ImplicitMapping, Linear, Mapping
from gfjax.flow.policies import Backtracking, BarzilaiBorwein, Fixed, StepPolicy, Zeta


class Flow(eqx.Module):
    """How the orbitals move.

    `auxiliary` says where A is evaluated; None is the current iterate, as in `Linear(0)`. `step`
    defaults to `Zeta()`, or to a backtracked unit step for L-BFGS. `direction` defaults to the
    gradient.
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
        self.auxiliary, self.step = auxiliary, step
        self.direction = Gradient() if direction is None else direction
        if not isinstance(auxiliary, Mapping | ImplicitMapping | None):
            raise InputError(f"auxiliary is {auxiliary!r}; give a mapping, such as Verlet().")
        if not isinstance(step, StepPolicy):
            raise InputError(f"step is {step!r}; give a step policy, such as Fixed(0.1).")
        if not isinstance(self.direction, Direction):
            raise InputError(f"direction is {direction!r}; give a direction, such as LBFGS().")
        if isinstance(direction, LBFGS):
            _check_fits_lbfgs(auxiliary, step)


def gf_ex() -> Flow:
    """The paper's GF-EX, with the parameters of its section 5."""
    return Flow(auxiliary=Extrapolated(m=0.5), step=Zeta(initial=0.1, eta=1e-4, theta=0.8))


def lbfgs() -> Flow:
    """The default flow: preconditioned L-BFGS with backtracking."""
    return Flow(direction=LBFGS())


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
