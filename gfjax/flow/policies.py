"""Step policies: how long the next step is, and whether it is accepted.

With D the direction (the gradient g in the paper), a step leaves U with velocity -D. Energies here
are scaled like the gradient, so that the energy falls at the rate `slope`.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.errors import InputError
from gfjax._support.parameters import Number, count, fraction, number, positive
from gfjax._support.printing import ShowsNumbers
from gfjax._support.trees import ratio
from gfjax.flow.part import Part
from gfjax.manifold import Scalar

RECENT = 10  # how many iterates a policy can look back on


class Recent(ShowsNumbers):
    """The latest iterates, the current one first. Entries that are not defined are zero."""

    energy: Float[Array, " recent"]  # above the current energy
    gradient_norm: Float[Array, " recent"]
    dt: Float[Array, " recent"]  # of the step that reached the iterate
    # Barzilai-Borwein step lengths of that step, in the metric of the preconditioner
    long: Float[Array, " recent"]  # ⟨s, s⟩ / ⟨s, y⟩
    short: Float[Array, " recent"]  # ⟨s, y⟩ / ⟨y, y⟩


class StepInfo(ShowsNumbers):
    """What a policy knows. None of it depends on the gauge of the orbitals."""

    step: Int[Array, ""]  # steps taken so far
    gradient_norm: Scalar  # ‖g‖
    direction_norm: Scalar  # ‖D‖
    slope: Scalar  # ⟨g, D⟩
    known_curvature: Scalar | None
    recent: Recent

    @property
    def curvature(self) -> Scalar:
        """⟨D, Hess D⟩."""
        if self.known_curvature is None:
            raise InputError(
                "The step policy reads info.curvature or info.zeta, which cost a Hessian product; "
                "set needs_curvature = True in its class."
            )
        return self.known_curvature

    def zeta(self, dt: Scalar) -> Scalar:
        """The paper's indicator: the predicted fall in energy over dt times the slope."""
        return 1 - dt / 2 * ratio(self.curvature, self.slope, 0)

    def within(self, dt: Scalar, theta: Scalar) -> Scalar:
        """dt, shortened if the step dt ‖D‖ would be longer than θ."""
        return jnp.where(
            dt * self.direction_norm > theta, ratio(theta, self.direction_norm, dt), dt
        )


class StepPolicy(Part):
    """The base class of rules for dt.

    Write `__call__(info)`, which returns a positive dt, and if you like `accepts`.

    Attributes:
        needs_curvature: Set it to True to read `info.curvature`, at one Hessian product a step.

    Example:
        >>> import gfjax
        >>> class Capped(gfjax.StepPolicy):
        ...     def __call__(self, info):
        ...         return info.within(0.2, 0.1)
        >>> import jax.numpy as jnp
        >>> levels = jnp.arange(4.0)[:, None]
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), jnp.full((4, 1), 0.5))
        >>> print(gfjax.solve(problem, gfjax.Flow(step=Capped())).status)
        converged
    """

    needs_curvature: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, info: StepInfo) -> Scalar:
        """The length of the next step."""

    def accepts(self, info: StepInfo, dt: Scalar, energy_change: Scalar) -> Bool[Array, ""]:
        """Whether to accept a step. If not, a shorter one is tried."""
        return jnp.array(True)


class Fixed(StepPolicy):
    """The same dt at every step.

    Args:
        dt: At the iterate it is stable up to 2 over the Hessian's highest eigenvalue.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(step=gfjax.Fixed(0.05)).step
        Fixed(dt=0.05)
    """

    dt: Scalar
    positive_fields: ClassVar[tuple[str, ...]] = ("dt",)

    def __init__(self, dt: Number) -> None:
        self.dt = positive(dt, "dt")

    def __call__(self, info: StepInfo) -> Scalar:
        return self.dt


class Zeta(StepPolicy):
    """The paper's Algorithm 2, at one Hessian product a step.

    Args:
        initial: The dt to take, unless ζ falls below η or the step is longer than θ.
        eta: η, between 0 and 0.5.
        theta: θ, the bound on dt ‖D‖.

    Example:
        >>> import gfjax
        >>> gfjax.Flow(step=gfjax.Zeta(initial=1.0)).step
        Zeta(initial=1.0, eta=0.0001, theta=0.8)
    """

    initial: Scalar
    eta: Scalar
    theta: Scalar
    needs_curvature: ClassVar[bool] = True
    positive_fields: ClassVar[tuple[str, ...]] = ("initial", "eta", "theta")

    def __init__(self, initial: Number = 0.1, eta: Number = 1e-4, theta: Number = 0.8) -> None:
        self.initial = positive(initial, "initial")
        self.eta = _decrease_parameter(eta)
        self.theta = positive(theta, "theta")

    def __call__(self, info: StepInfo) -> Scalar:
        too_long = self.initial * info.direction_norm > self.theta
        # Under negative curvature the model has no minimum, and the bound θ/‖D‖ alone decides.
        minimiser = ratio(info.slope, info.curvature, self.initial)
        fall_back = info.within(minimiser, self.theta)
        return jnp.where((info.zeta(self.initial) < self.eta) | too_long, fall_back, self.initial)


class BarzilaiBorwein(StepPolicy):
    """Secant step lengths. The energy does not fall at every step.

    Args:
        initial: The first dt.
        theta: The bound on dt ‖D‖.
        variant: "long", "short", "alternate" or "adaptive" (ABBmin; Frassoldati, Zanni and
            Zanghirati, J. Ind. Manag. Optim. 4, 299, 2008).
        threshold: "adaptive" takes the long step unless short/long is below this.
        window: It then takes the least of so many latest short steps.

    Example:
        >>> import gfjax
        >>> step = gfjax.Backtracking(gfjax.BarzilaiBorwein(), window=10)
        >>> gfjax.Flow(step=step).step.policy.variant
        'adaptive'
    """

    initial: Scalar
    theta: Scalar
    threshold: Scalar
    variant: str = eqx.field(static=True)
    window: int = eqx.field(static=True)
    positive_fields: ClassVar[tuple[str, ...]] = ("initial", "theta")

    def __init__(
        self,
        initial: Number = 0.1,
        theta: Number = 0.8,
        *,
        variant: str = "adaptive",
        threshold: Number = 0.8,
        window: int = 5,
    ) -> None:
        if variant not in ("long", "short", "alternate", "adaptive"):
            raise InputError(f"variant is {variant!r}; use long, short, alternate or adaptive.")
        self.initial = positive(initial, "initial")
        self.theta = positive(theta, "theta")
        self.threshold = fraction(threshold, "threshold")
        self.variant = variant
        self.window = count(window, "window", 1, RECENT)

    def __call__(self, info: StepInfo) -> Scalar:
        long, short = info.recent.long[0], info.recent.short[0]
        shorts = info.recent.short[: self.window]
        least_short = jnp.min(jnp.where(shorts > 0, shorts, short))
        secant = {
            "long": long,
            "short": short,
            "alternate": jnp.where(info.step % 2 == 1, long, short),
            "adaptive": jnp.where(short < self.threshold * long, least_short, long),
        }[self.variant]
        # There is no secant at the start, nor under negative curvature.
        without_secant = jnp.maximum(self.initial, 2 * info.recent.dt[0])
        return info.within(jnp.where(secant > 0, secant, without_secant), self.theta)


class Backtracking(StepPolicy):
    """Shorten any policy's step until the energy falls by η dt ⟨g, D⟩, as the paper assumes.

    Args:
        policy: It proposes each dt.
        eta: η, between 0 and 0.5.
        window: The fall counts from the highest of so many latest energies, up to 10.

    Example:
        >>> import gfjax
        >>> gfjax.Backtracking(gfjax.Fixed(1.0))
        Backtracking(policy=Fixed(dt=1.0), eta=0.0001, window=1)
    """

    policy: StepPolicy
    eta: Scalar
    window: int = eqx.field(static=True)
    positive_fields: ClassVar[tuple[str, ...]] = ("eta",)

    def __init__(self, policy: StepPolicy, eta: Number = 1e-4, window: int = 1) -> None:
        if not isinstance(policy, StepPolicy):
            raise InputError(f"Backtracking wraps a step policy, such as Zeta(), not {policy!r}.")
        self.policy = policy
        self.eta = _decrease_parameter(eta)
        self.window = count(window, "window", 1, RECENT)

    @property
    def needs_curvature(self) -> bool:  # type: ignore[override]
        return self.policy.needs_curvature

    def __call__(self, info: StepInfo) -> Scalar:
        return self.policy(info)

    def accepts(self, info: StepInfo, dt: Scalar, energy_change: Scalar) -> Bool[Array, ""]:
        allowance = jnp.max(info.recent.energy[: self.window])
        falls = energy_change <= allowance - self.eta * dt * info.slope
        return falls & self.policy.accepts(info, dt, energy_change)


def _decrease_parameter(eta: Number) -> Scalar:
    return number(eta, "eta", "a number between 0 and 0.5", lambda x: (x > 0) & (x < 0.5))
