"""Stabilised mappings, whose step is stable up to a λ dt that grows as the square of its cost.

The stages are those of the damped first-order Runge-Kutta-Chebyshev method (van der Houwen and
Sommeijer, Z. Angew. Math. Mech. 60, 479, 1980). docs/method.md derives the auxiliary point.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from gfjax._support.parameters import Number, count, positive
from gfjax._support.trees import ratio
from gfjax.flow.field import Field
from gfjax.flow.mappings import Mapping
from gfjax.flow.policies import Backtracking, StepInfo, StepPolicy
from gfjax.flow.scheme import Flow
from gfjax.manifold import Orbitals, Scalar, inner, norm

_POWER_ITERATIONS = 4
_LEAST_COSINE = 0.3


class Chebyshev(Mapping):
    """A step multiplies a mode of curvature λ by T_s(w₀ - w₁ λ dt) / T_s(w₀), at s gradients.

    Here w₀ = 1 + damping / s², and w₁ = T_s(w₀) / T_s'(w₀). The step is stable while λ dt is below
    `limit`, which is about 1.26 s² at the default damping. `gf_chebyshev` chooses all of this.

    Args:
        stages: The degree s. One is the current iterate.
        damping: More of it damps stiff modes faster, and lowers the limit.

    Example:
        >>> import gfjax
        >>> mapping = gfjax.Chebyshev(8)
        >>> flow = gfjax.Flow(mapping, gfjax.Backtracking(gfjax.Fixed(3.0)))
        >>> print(mapping.limit.round())  # so dt = 3 is stable up to λ = 27
        81.0
    """

    stages: int = eqx.field(static=True)
    damping: Scalar
    positive_fields: ClassVar[tuple[str, ...]] = ("damping",)

    def __init__(self, stages: int = 8, damping: Number = 1.0) -> None:
        self.stages = count(stages, "stages", 1, 1000)
        self.damping = positive(damping, "damping")

    @property
    def limit(self) -> Scalar:
        """The largest stable λ dt."""
        return self.stages * jnp.tanh(self.stages * self._angle) / jnp.tanh(self._angle / 2)

    @property
    def _angle(self) -> Scalar:
        return 2 * jnp.arcsinh(jnp.sqrt(self.damping / 2) / self.stages)  # w₀ = cosh of it

    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        if self.stages == 1:
            return field.u
        return _stabilised_point(field, dt, self.stages, self._angle)[0]


class _Seen(NamedTuple):
    """The estimate of the highest curvature, and the iterate at which it was last used."""

    highest: Scalar
    u: Orbitals
    r: Orbitals


class AdaptiveChebyshev(Mapping):
    """`Chebyshev` with the fewest stages that reach dt, and all the damping that they allow.

    It remembers an estimate of the highest curvature: from power iterations before the first step,
    and then from any steeper change of R between two stages or two iterates.
    """

    reach: Scalar  # λ dt over s², at most
    margin: Scalar  # on the estimate, which comes from below
    most: int = eqx.field(static=True)  # stages
    positive_fields: ClassVar[tuple[str, ...]] = ("reach", "margin")

    def __init__(self, reach: Number = 0.8, margin: Number = 1.15, most: int = 128) -> None:
        self.reach, self.margin = positive(reach, "reach"), positive(margin, "margin")
        self.most = count(most, "most", 2, 10_000)

    def empty_memory(self, u: Orbitals) -> _Seen:
        return _Seen(jnp.zeros((), u.dtype), jnp.zeros_like(u), jnp.zeros_like(u))

    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        highest = _highest_curvature(field)
        interval = jnp.maximum(self.margin * highest * dt, 2.01)
        stages = jnp.clip(jnp.ceil(jnp.sqrt(interval / self.reach)), 2, self.most)
        stages = jnp.minimum(stages, jnp.ceil(interval) - 1)  # each adds 1 at infinite damping

        def nearer(angle: Scalar, _: None) -> tuple[Scalar, None]:
            return 2 * jnp.arctanh(stages * jnp.tanh(stages * angle) / interval), None

        angle = jax.lax.scan(nearer, jnp.ones_like(dt), length=24)[0]
        v, steepest = _stabilised_point(field, dt, stages.astype(jnp.int32), angle, self.most)
        field.memory = _Seen(jnp.maximum(highest, steepest), field.u, field.r)
        return v


class Secant(StepPolicy):
    """A multiple of the long Barzilai-Borwein length, which stabilised steps set by slow modes."""

    factor: Scalar
    initial: Scalar
    growth: Scalar  # the most, from one step to the next
    theta: Scalar
    positive_fields: ClassVar[tuple[str, ...]] = ("factor", "initial", "growth", "theta")

    def __init__(
        self, factor: Number = 1.8, initial: Number = 1.0, growth: Number = 4.0, theta: Number = 2.0
    ) -> None:
        self.factor, self.initial = positive(factor, "factor"), positive(initial, "initial")
        self.growth, self.theta = positive(growth, "growth"), positive(theta, "theta")

    def __call__(self, info: StepInfo) -> Scalar:
        long, last = info.recent.long[0], info.recent.dt[0]
        # Under negative curvature there is no secant.
        dt = jnp.where(long > 0, jnp.minimum(self.factor * long, self.growth * last), 2 * last)
        return info.within(jnp.where(last > 0, dt, self.initial), self.theta)


def gf_chebyshev() -> Flow:
    """The plain gradient flow with Chebyshev stages, which needs no tuning.

    It estimates both ends of the Hessian's spectrum as it goes, counts that work, and picks its
    stages, damping and dt from them. Backtracking lowers the energy at every step.

    Returns:
        The flow of `--scheme gf-chebyshev`.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> levels = jnp.arange(1.0, 101)[:, None]
        >>> start = jnp.full((100, 1), 0.1)
        >>> problem = gfjax.from_energy(lambda u, _: jnp.sum(levels * u**2), start)
        >>> print(gfjax.solve(problem, gfjax.gf_chebyshev()).energy.round(6))
        1.0
    """
    return Flow(AdaptiveChebyshev(), Backtracking(Secant()))


class _Stage(NamedTuple):
    """Stage j and the one before it. Points are displacements from U, in its tangent space."""

    y: Orbitals
    y_before: Orbitals
    z: Orbitals  # the sum of the stages so far, weighted as their R are in y
    z_before: Orbitals
    r_before: Orbitals
    rho: Scalar  # T_(j-1)(w₀) / T_j(w₀)
    steepest: Scalar


def _stabilised_point(
    field: Field, dt: Scalar, stages: int | Int[Array, ""], angle: Scalar, most: int | None = None
) -> tuple[Orbitals, Scalar]:
    """V, and the steepest change of R between two stages.

    Were R linear, the last stage would be U - dt R(V), where V is a weighted mean of the others.
    The Cayley step takes the place of that stage.
    """
    u, w0 = field.u, jnp.cosh(angle)
    w1 = jnp.sinh(angle) / (stages * jnp.tanh(stages * angle))

    def next_sum(s: _Stage) -> tuple[Orbitals, Scalar]:
        rho = 1 / (2 * w0 - s.rho)
        return rho * (2 * w0 * s.z - s.rho * s.z_before + 2 * w1 * s.y), rho

    def next_stage(s: _Stage) -> _Stage:
        # Off the manifold R has a part along U, which would be stiffer than any mode.
        r = field.problem.project(u, field(u + s.y))
        z, rho = next_sum(s)
        y = rho * (2 * w0 * s.y - s.rho * s.y_before - 2 * w1 * dt * r)
        slope = _curvature_shown(u, s.y - s.y_before, r - s.r_before)
        return _Stage(y, s.y, z, s.z, r, rho, jnp.maximum(s.steepest, slope))

    zero = jnp.zeros_like(u)
    first = _Stage(-w1 / w0 * dt * field.r, zero, zero, zero, field.r, 1 / w0, jnp.zeros_like(dt))
    last = field.repeat(stages - 2, next_stage, first, most)
    return u + next_sum(last)[0], last.steepest


def _highest_curvature(field: Field) -> Scalar:
    """What is remembered or the last step shows or, before the first, from power iterations."""
    u, length, seen = field.u, jnp.finfo(field.u.dtype).eps ** (1 / 3), field.memory

    def iterate(carry: tuple[Orbitals, Scalar]) -> tuple[Orbitals, Scalar]:
        d = carry[0] * ratio(1, norm(carry[0]), 0)
        image = field.problem.project(u, field(u + length * d) - field.r) / length
        # The shift centres the rest of the spectrum on zero, where it dies out sooner.
        return image - 0.4 * carry[1] * d, jnp.maximum(carry[1], _curvature_shown(u, d, image))

    last = _curvature_shown(
        u, *(field.problem.project(u, x) for x in (u - seen.u, field.r - seen.r))
    )
    known = jnp.where(seen.highest > 0, jnp.maximum(seen.highest, last), 0)
    times = jnp.where(known > 0, 0, _POWER_ITERATIONS).astype(jnp.int32)
    return field.repeat(times, iterate, (field.r, known), _POWER_ITERATIONS)[1]


def _curvature_shown(u: Orbitals, s: Orbitals, y: Orbitals) -> Scalar:
    """⟨y, y⟩ / ⟨s, y⟩ for a move s that changed R by y: a lower bound on the highest curvature.

    That holds for a convex quadratic. The floor on the cosine keeps it finite for any other energy.
    """
    is_resolved = norm(s) > 1e4 * jnp.finfo(u.dtype).eps * norm(u)
    along = jnp.maximum(inner(s, y), _LEAST_COSINE * norm(s) * norm(y))
    return jnp.where(is_resolved, ratio(inner(y, y), along, 0), 0)
