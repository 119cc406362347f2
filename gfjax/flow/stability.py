"""Is a stationary point a minimum? If not, the way down. And is its occupation the lowest?"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from gfjax._support.lapack import eigh
from gfjax._support.printing import ShowsNumbers
from gfjax._support.trees import select
from gfjax.flow.davidson import Eigenpair, lowest_eigenpair, no_eigenpair
from gfjax.flow.scheme import Flow
from gfjax.flow.state import State, unevaluated
from gfjax.flow.status import Code, first_that_holds
from gfjax.flow.stopping import Rule, energy_noise, meets
from gfjax.manifold import Orbitals, Scalar, Square, cayley_step, norm, occupied, project
from gfjax.problem import Point, Problem, occupied_levels

_MAX_ESCAPES = 40
_LONGEST_ESCAPE, _ESCAPE_TRIALS = 0.8, 22


class Stability(ShowsNumbers):
    """What `stable=True` found. The numbers are NaN where nothing was checked."""

    checked: Bool[Array, ""]  # the eigenvalue is that of the final orbitals
    lowest_eigenvalue: Scalar  # of the Hessian on the manifold, scaled like the gradient
    gap: Scalar  # lowest empty level less highest occupied one, in the spin where it is least
    escapes: Int[Array, ""]  # saddles left behind
    threshold: Scalar  # eigenvalues above minus this are zero modes

    @property
    def violates_aufbau(self) -> Bool[Array, ""]:
        """Whether an empty level lies below an occupied one of the same spin."""
        return self.gap < -10 * resolution(self.gap.dtype)

    def tightened(self, problem: Problem, rule: Rule) -> Scalar:
        """The tolerance in force: too tight for the gradient to fake a mode."""
        if not rule.stable:
            return rule.tol
        return jnp.minimum(rule.tol, self.threshold / problem.faked_curvature)


def unchecked(problem: Problem) -> Stability:
    dtype = problem.initial_orbitals.dtype
    unknown = jnp.full((), jnp.nan, dtype)
    threshold = jnp.full((), problem.stability_coarsening * resolution(dtype), dtype)
    return Stability(jnp.array(False), unknown, unknown, jnp.array(0, jnp.int32), threshold)


def resolution(dtype: DTypeLike) -> float:
    """The threshold for a Hessian of order one or more, as any in atomic units is."""
    return 1e-5 if jnp.dtype(dtype) == jnp.float64 else 1e-2


def check_and_escape(
    problem: Problem, flow: Flow, state: State, stability: Stability, rule: Rule
) -> tuple[State, Stability]:
    """At a stationary point: confirm it, or restart the flow from a lower point nearby."""
    point = state.point
    lowest, gap = _lowest_modes(problem, point)
    threshold = _threshold(problem, point, lowest.largest)
    is_unstable = lowest.value < -threshold
    may_step = (state.steps < rule.max_steps) & (stability.escapes < _MAX_ESCAPES)
    downhill = _step_downhill(problem, point, lowest.vector, is_unstable & may_step)
    # A Hessian far below order one shows only now that the tolerance was too loose for it.
    is_early = ~meets(state.gradient_norm, threshold / problem.faked_curvature) & (
        threshold < stability.threshold
    )
    goes_on = downhill.found | (is_early & may_step)

    outcomes = {Code.saddle: is_unstable, Code.stability_unknown: ~lowest.converged | is_early}
    ended = state.replace(code=first_that_holds(outcomes, Code.converged))
    restart = unevaluated(problem, flow, downhill.u)
    restart = restart.replace(row=state.row, unsolved_steps=state.unsolved_steps)
    restart = eqx.tree_at(lambda s: s.info.step, restart, state.steps)
    state = select(goes_on, restart, ended)
    found = (jnp.where(goes_on, jnp.full_like(x, jnp.nan), x) for x in (lowest.value, gap.value))
    stability = Stability(~goes_on, *found, stability.escapes + downhill.found, threshold)  # type: ignore[call-arg]
    return state.with_work(1 + downhill.trials, lowest.products + gap.products), stability


def _threshold(problem: Problem, point: Point, hessian_norm: Scalar) -> Scalar:
    """Relative to a small Hessian, and above the rounding error of a large one."""
    dtype = point.u.dtype
    if problem.has_hamiltonian:
        return unchecked(problem).threshold
    rounding = 1e3 * jnp.finfo(dtype).eps * jnp.maximum(hessian_norm, norm(point.lagrange))
    return jnp.maximum(resolution(dtype) * jnp.minimum(hessian_norm, 1), rounding)


def _lowest_modes(problem: Problem, point: Point) -> tuple[Eigenpair, Eigenpair]:
    """The lowest eigenpair of the Hessian and, at a minimum, that of H(ρ) - ε_HOMO among the empty
    levels.

    A further column v changes ρ only at second order, so the Hessian in it is H(ρ) v. Both are then
    parts of the Hessian at [U, 0], and share one compiled copy of it.
    """
    u, n = point.u, point.u.shape[-1]
    nothing = no_eigenpair(u)._replace(value=jnp.full((), jnp.nan, u.dtype))

    def hessian_tolerance(value: Scalar, largest: Scalar) -> Scalar:
        # A clearly negative value settles the matter, and a rough vector leads downhill too.
        relative = jnp.maximum(-0.05 * value, resolution(u.dtype) * value)
        return jnp.maximum(_threshold(problem, point, largest), relative)

    def precondition_hessian(residual: Orbitals, value: Scalar) -> Orbitals:
        return problem.precondition(u, _shifted(point.lagrange, value), residual)

    def second_derivative(at: Orbitals, d: Orbitals) -> Orbitals:
        return jax.jvp(lambda v: problem.euclidean_gradient(v)[0], (at,), (d,))[1]

    if not problem.has_empty_levels:
        lowest = lowest_eigenpair(
            lambda d: problem.curved(point, d, second_derivative(u, d)),
            lambda x: problem.tangent_part(u, x),
            precondition_hessian,
            u,
            hessian_tolerance,
        )
        return lowest, nothing

    levels, rotation = eigh(occupied_levels(point, padding_last=False))
    top_level, top_orbital = levels[..., -1:, None], u @ rotation[..., -1:]
    wider = jnp.concatenate([u, jnp.zeros_like(top_orbital)], axis=-1)
    has_electrons = jnp.any(occupied(u), axis=-1, keepdims=True)

    def operator(x: Orbitals) -> Orbitals:
        shifts = jnp.concatenate([x[..., :n] @ point.lagrange, x[..., n:] * top_level], axis=-1)
        return project(u, second_derivative(wider, x) - shifts)

    def precondition(residual: Orbitals, value: Scalar) -> Orbitals:
        further = problem.precondition(top_orbital, _shifted(top_level, value), residual[..., n:])
        return jnp.concatenate([precondition_hessian(residual[..., :n], value), further], axis=-1)

    def search(wanted: Bool[Array, ""], for_gap: Bool[Array, ""]) -> tuple[Array, Eigenpair]:
        columns = jnp.concatenate([occupied(u) & ~for_gap, has_electrons & for_gap], axis=-1)
        mask = problem.basis_mask[:, None] & columns[..., None, :] & wanted

        def tolerance(value: Scalar, largest: Scalar) -> Scalar:
            loose = jnp.full_like(value, max(1e-4, resolution(u.dtype)))
            return jnp.where(for_gap, loose, hessian_tolerance(value, largest))

        found = lowest_eigenpair(
            operator, lambda x: project(u, x * mask), precondition, wider, tolerance
        )
        return found.value >= -resolution(u.dtype), found._replace(vector=found.vector[..., :n])

    _, both = jax.lax.scan(search, jnp.array(True), jnp.array([False, True]))
    lowest, gap = (Eigenpair(*(x[i] for x in both)) for i in range(2))
    return lowest, select(lowest.value >= -resolution(u.dtype), gap, nothing)


def _shifted(lagrange: Square, value: Scalar) -> Square:
    return lagrange + jnp.clip(value, 0, 1) * jnp.eye(lagrange.shape[-1], dtype=lagrange.dtype)


class _Downhill(NamedTuple):
    u: Orbitals
    energy: Scalar
    found: Bool[Array, ""]
    trials: Int[Array, ""]


def _step_downhill(
    problem: Problem, point: Point, direction: Orbitals, wanted: Bool[Array, ""]
) -> _Downhill:
    """Try Cayley steps both ways along a direction of negative curvature, halving their length."""
    r = problem.generator(point.u, direction)

    def searching(best: _Downhill) -> Bool[Array, ""]:
        return wanted & (~best.found | (best.trials % 2 == 1)) & (best.trials < _ESCAPE_TRIALS)

    def try_next(best: _Downhill) -> _Downhill:
        trials = best.trials.astype(point.u.dtype)
        length = _LONGEST_ESCAPE * 0.5 ** (trials // 2) * (1 - 2 * (trials % 2))
        u = cayley_step(point.u, point.u, r, length)
        trial = _Downhill(u, problem.energy(u), jnp.array(True), best.trials)
        return select(trial.energy < best.energy, trial, best)._replace(trials=best.trials + 1)

    to_beat = point.energy - energy_noise(problem, point) * problem.gradient_scale
    start = _Downhill(point.u, to_beat, jnp.array(False), jnp.array(0, jnp.int32))
    return jax.lax.while_loop(searching, try_next, start)
