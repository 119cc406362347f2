"""The variables that functionals are written in, kept safe where the density vanishes.

The rules are libxc's: a point below a threshold contributes nothing, and at other points a
spin density below it is raised to it. Each variable is computed on first use and then shared.
"""

import math
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Field = Float[Array, "*points"]
Vector = Float[Array, "3 *points"]

THRESHOLD = 1e-15
# Beyond these two bounds, third derivatives overflow in float32.
FLOAT32_THRESHOLD = 1e-8
FLOAT32_MAX_X2 = 1e8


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


class Density:
    """One density: that of a spin channel, or the total of an unpolarised system."""

    def __init__(self, rho: Field, gradient: Vector | None, floor: float = THRESHOLD) -> None:
        self.raw = rho
        self._gradient = gradient
        self._is_float32 = rho.dtype != jnp.float64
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


class SpinDensity(Density):
    """The total density of a polarised system, with its two channels."""

    def __init__(self, up: Density, down: Density) -> None:
        self.up, self.down = up, down
        self.raw = up.raw + down.raw
        self.n = up.n + down.n
        self._is_float32 = up._is_float32

    def with_floor(self, floor: float) -> Self:
        return type(self)(*(Density(s.raw, s._gradient, floor) for s in (self.up, self.down)))

    @cached_property
    def gradient(self) -> Vector:
        return self.up.gradient + self.down.gradient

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
    rho: Float[Array, "spin *points"], grad_rho: Float[Array, "spin 3 *points"] | None
) -> Density:
    channels = [
        Density(rho[spin], None if grad_rho is None else grad_rho[spin]) for spin in range(len(rho))
    ]
    return channels[0] if len(channels) == 1 else SpinDensity(*channels)
