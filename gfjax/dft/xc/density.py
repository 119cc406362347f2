"""The variables that functionals are written in, kept safe where the density vanishes.

The rules are libxc's: a point below a threshold contributes nothing, and at other points a
spin density below it is raised to it. Each variable is computed on first use and then shared.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gfjax._support.blocks import unfused

Field = Float[Array, "*points"]
Vector = Sequence[Field] | Float[Array, "3 *points"]

THRESHOLD = 1e-15
# Beyond these two bounds, third derivatives overflow in float32.
FLOAT32_THRESHOLD = 1e-8
FLOAT32_MAX_X2 = 1e8
# Floors of tau / n^(5/3), since tau_W / tau has no limit where both vanish.
MIN_T, FLOAT32_MIN_T = 1e-14, 1e-5
# A spin channel of the uniform gas has tau = UNIFORM_T n^(5/3), and s^2 = S2_PER_X2 x^2.
UNIFORM_T = 0.3 * (6 * math.pi**2) ** (2 / 3)
S2_PER_X2 = 1 / (4 * (6 * math.pi**2) ** (2 / 3))


@jax.custom_jvp
def inverse_cube_root(x: Field) -> Field:
    """x^(-1/3) for positive x within the range of float32.

    One Halley step from a float32 estimate vectorises, where XLA's cbrt and pow do not. The
    last operation is a division, which XLA does not copy into every consumer.
    """
    y = jnp.exp(jnp.log(x.astype(jnp.float32)) * (-1 / 3)).astype(x.dtype)
    unity = x * y**3
    return y * (2 + unity) / (1 + 2 * unity)


@inverse_cube_root.defjvp
def _inverse_cube_root_jvp(primals: tuple[Field], tangents: tuple[Field]) -> tuple[Field, Field]:
    y = inverse_cube_root(*primals)
    return y, (-1 / 3) * y**4 * tangents[0]


def at_least(x: Field, floor: Field | float) -> Field:
    """max(x, floor) with unit slope, so that the potential below the floor is that on it."""
    return x - jax.lax.stop_gradient(x) + jax.lax.stop_gradient(jnp.maximum(x, floor))


def dot(a: Vector, b: Vector) -> Field:
    # Written out, because a reduction would split XLA's fused loop.
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def polynomial(coefficients: Sequence[float], x: Field) -> Field:
    """Σ coefficients[k] x^k."""
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = coefficient + x * total
    return total


class Density:
    """One density: that of a spin channel, or the total of an unpolarised system.

    `is_float32` asks for the bounds that keep derivatives within float32, whatever the dtype here.
    """

    def __init__(
        self,
        rho: Field,
        gradient: Vector | None,
        tau: Field | None,
        is_float32: bool,
        floor: float = THRESHOLD,
    ) -> None:
        self.raw = rho
        self._gradient = gradient
        self._tau = tau
        self._is_float32 = is_float32
        self.n = at_least(rho, self._attainable(floor))

    def _attainable(self, threshold: float) -> float:
        return max(threshold, FLOAT32_THRESHOLD) if self._is_float32 else threshold

    def exceeds(self, threshold: float) -> Bool[Array, "*points"]:
        # Negated so that a NaN density gives a NaN energy, not zero.
        return ~(self.raw <= self._attainable(threshold))

    def with_floor(self, floor: float) -> Self:
        """Raise the spin densities to a higher floor; without spin, `exceeds` does it all."""
        return self

    @property
    def gradient(self) -> Vector:
        assert self._gradient is not None
        return self._gradient

    @cached_property
    def inverse_root(self) -> Field:
        """n^(-1/3)."""
        return inverse_cube_root(self.n)

    @cached_property
    def root(self) -> Field:
        """n^(1/3)."""
        return self.n * self.inverse_root**2

    @cached_property
    def rs(self) -> Field:
        """The Wigner-Seitz radius."""
        return (3 / (4 * math.pi)) ** (1 / 3) * self.inverse_root

    @cached_property
    def sqrt_rs(self) -> Field:
        return jnp.sqrt(self.rs)

    def reduced(self, sigma: Field) -> Field:
        """sigma / n^(8/3), for a product sigma of two gradients."""
        if self._is_float32:
            bound = FLOAT32_MAX_X2 * (self.n * self.root) ** 2
            sigma = jnp.where(jnp.abs(sigma) > bound, jnp.where(sigma > 0, bound, -bound), sigma)
        scale = self.inverse_root**4
        return sigma * scale * scale

    @cached_property
    def x2(self) -> Field:
        """The square of the reduced gradient x = |grad n| / n^(4/3)."""
        return self.reduced(dot(self.gradient, self.gradient))

    @cached_property
    def t(self) -> Field:
        """tau / n^(5/3), no less than von Weizsäcker's x^2 / 8."""
        assert self._tau is not None
        t = self._tau * self.inverse_root**5
        if self._is_float32:
            t = jnp.where(t > FLOAT32_MAX_X2, FLOAT32_MAX_X2, t)
        return at_least(t, jnp.maximum(self.x2 / 8, FLOAT32_MIN_T if self._is_float32 else MIN_T))

    @cached_property
    def channels(self) -> tuple["Density", "Density"]:
        """The two spin channels. Without polarisation they are one object."""
        gradient, tau = jax.tree.map(lambda x: x / 2, (self._gradient, self._tau))
        half = Density(self.raw / 2, gradient, tau, self._is_float32)
        return half, half

    def sum_over_spins(self, of_channel: Callable[["Density"], Field]) -> Field:
        up, down = self.channels
        return 2 * of_channel(up) if up is down else of_channel(up) + of_channel(down)


class SpinDensity(Density):
    """The total density of a polarised system, with its two channels."""

    def __init__(self, up: Density, down: Density) -> None:
        self.up, self.down = up, down
        self.raw = up.raw + down.raw
        self.n = up.n + down.n
        self._is_float32 = up._is_float32

    def with_floor(self, floor: float) -> Self:
        raised = (Density(s.raw, s._gradient, s._tau, s._is_float32, floor) for s in self.channels)
        return type(self)(*raised)

    @cached_property
    def channels(self) -> tuple[Density, Density]:
        return self.up, self.down

    @cached_property
    def t(self) -> Field:
        t = self.sum_over_spins(lambda s: s.t * (s.root * self.inverse_root) ** 5)
        return at_least(t, self.x2 / 8)

    @cached_property
    def gradient(self) -> Vector:
        return list(map(jnp.add, self.up.gradient, self.down.gradient))

    @cached_property
    def fractions(self) -> tuple[Field, Field]:
        """(1 + zeta) / 2 and (1 - zeta) / 2, free of cancellation at full polarisation."""
        inverse = self.inverse_root**3
        return self.up.n * inverse, self.down.n * inverse

    @cached_property
    def zeta(self) -> Field:
        return self.fractions[0] - self.fractions[1]

    def spin_mean(self, thirds: int) -> Field:
        """The mean of (1 + zeta)^p and (1 - zeta)^p, for p = thirds / 3."""
        up, down = self.up.root * self.inverse_root, self.down.root * self.inverse_root
        return 2 ** (thirds / 3 - 1) * (up**thirds + down**thirds)

    @cached_property
    def f_zeta(self) -> Field:
        """The exchange-like interpolation from unpolarised (0) to fully polarised (1)."""
        return (self.spin_mean(4) - 1) * (1 / (2 ** (1 / 3) - 1))


def make_density(
    rho: Float[Array, "spin *points"],
    grad_rho: Float[Array, "spin 3 *points"] | None,
    tau: Float[Array, "spin *points"] | None,
    is_float32: bool,
) -> Density:
    slopes = None if grad_rho is None else [jnp.unstack(spin) for spin in jnp.unstack(grad_rho)]
    rows: Any = (jnp.unstack(rho), slopes, None if tau is None else jnp.unstack(tau))
    # Or XLA would fuse the whole potential into the stacking of its rows, as scalar code.
    rows = unfused(rows) if len(rho) == 2 else rows

    def channel(spin: int) -> Density:
        density, gradient, kinetic = (None if x is None else x[spin] for x in rows)
        return Density(density, gradient, kinetic, is_float32)  # type: ignore[arg-type]

    return channel(0) if len(rho) == 1 else SpinDensity(channel(0), channel(1))
