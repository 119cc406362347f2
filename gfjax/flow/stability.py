"""Is a stationary point a minimum? If not, the way down. And is its occupation the lowest?"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from gfjax._support.trees import select, when
from gfjax.flow.davidson import Eigenpair, lowest_eigenpair
from gfjax.flow.scheme import Flow
from gfjax.flow.status import Code
from gfjax.flow.step import State, energy_noise, initial_state
from gfjax.manifold import Orbitals, Scalar, Square, cayley_step, norm, occupied, project
from gfjax.problem import Point, Problem

_MAX_ESCAPES = 40
_LONGEST_ESCAPE, _ESCAPE_TRIALS = 0.8, 22


class Stability(eqx.Module):
    """What `stable=True` found. The numbers are NaN where nothing was checked."""

    checked: Bool[Array, ""]  # the eigenvalue is that of the final orbitals
    lowest_eigenvalue: Scalar  # of the Grassmann Hessian, scaled like the gradient
    gap: Scalar  # lowest empty level less highest occupied one, in the spin where it is least
    escapes: Int[Array, ""]  # saddles left behind

    @property
    def violates_aufbau(self) -> Bool[Array, ""]:
        """Whether an empty level lies below an occupied one of the same spin."""
        return self.gap < -10 * resolution(self.gap.dtype)


def unchecked(dtype: DTypeLike) -> Stability:
    unknown = jnp.full((), jnp.nan, dtype)
    return Stability(jnp.array(False), unknown, unknown, jnp.array(0, jnp.int32))


def resolution(dtype: DTypeLike) -> float:
    """Eigenvalues above minus this are zero modes. A gradient of a tenth of it can fake them."""
    return 1e-5 if jnp.dtype(dtype) == jnp.float64 else 1e-2


def check_and_escape(
    problem: Problem, flow: Flow, state: State, stability: Stability, may_step: Bool[Array, ""]
) -> tuple[State, Stability]:
    """At a stationary point: confirm it, or restart the flow from a lower point nearby."""
    point = state.point
    lowest = lowest_hessian_eigenpair(problem, point.u)
    unstable = lowest.value < -resolution(point.u.dtype)
    may_step &= stability.escapes < _MAX_ESCAPES
    downhill = _step_downhill(problem, point, lowest.vector, unstable & may_step)

    gap, products = stability.gap, lowest.products
    if problem.has_hamiltonian:
        unknown = (gap, jnp.zeros_like(products))
        gap, more = when(~downhill.found, lambda: _level_gap(problem, point), unknown)
        products += more

    record = state.record._replace(
        gradient_evaluations=state.record.gradient_evaluations + 1 + downhill.trials,
        hessian_products=state.record.hessian_products + products,
    )
    restart = initial_state(problem, flow, downhill.u)
    restart = eqx.tree_at(lambda s: s.info.step, restart, state.steps)
    verdict = jnp.where(lowest.converged, int(Code.converged), int(Code.stability_unknown))
    verdict = jnp.where(unstable, int(Code.saddle), verdict).astype(state.status.dtype)
    state = select(downhill.found, restart, state._replace(status=verdict))
    eigenvalue = jnp.where(downhill.found, jnp.full_like(lowest.value, jnp.nan), lowest.value)
    escapes = stability.escapes + downhill.found
    return state._replace(record=record), Stability(~downhill.found, eigenvalue, gap, escapes)


def lowest_hessian_eigenpair(problem: Problem, u: Orbitals) -> Eigenpair:
    point, hessian = problem.linearize(u)

    def precondition(residual: Orbitals, value: Scalar) -> Orbitals:
        return problem.precondition(u, _shifted(point.lagrange, value), residual)

    def tolerance(value: Scalar) -> Scalar:
        # A clearly negative value settles the matter, and a rough vector leads downhill too.
        return jnp.maximum(resolution(u.dtype), -0.05 * value)

    return lowest_eigenpair(
        hessian, lambda x: problem.tangent_part(u, x), precondition, u, tolerance
    )


def occupied_levels(u: Orbitals, lagrange: Square, padding_last: bool) -> Square:
    """Λ with the padding moved past one end of its spectrum."""
    far = (1 + norm(lagrange)) * (1 if padding_last else -1)
    return lagrange + far * jnp.eye(u.shape[-1], dtype=u.dtype) * ~occupied(u)[..., None]


def _shifted(lagrange: Square, value: Scalar) -> Square:
    return lagrange + jnp.clip(value, 0, 1) * jnp.eye(lagrange.shape[-1], dtype=lagrange.dtype)


def _level_gap(problem: Problem, point: Point) -> tuple[Scalar, Int[Array, ""]]:
    """The lowest eigenvalue of H(ρ) - ε_HOMO among the empty levels, and the products it took."""
    u = point.u
    levels, rotation = jnp.linalg.eigh(occupied_levels(u, point.lagrange, padding_last=False))
    top_level, top_orbital = levels[..., -1:, None], u @ rotation[..., -1:]

    # A further column v changes ρ only at second order, so the gradient in it is H(ρ) v.
    def gradient_of_further_column(v: Orbitals) -> Orbitals:
        return problem.gradient(jnp.concatenate([u, v], axis=-1))[..., -1:]

    _, hamiltonian = jax.linearize(gradient_of_further_column, jnp.zeros_like(top_orbital))
    mask = problem.basis_mask[:, None] & jnp.any(occupied(u), axis=-1)[..., None, None]
    lowest = lowest_eigenpair(
        lambda v: project(u, hamiltonian(v) - top_level * v),
        lambda v: project(u, v * mask),
        lambda residual, value: problem.precondition(
            top_orbital, _shifted(top_level, value), residual
        ),
        top_orbital,
        lambda _: jnp.asarray(max(1e-4, resolution(u.dtype)), u.dtype),
    )
    return lowest.value, lowest.products


class _Downhill(NamedTuple):
    u: Orbitals
    energy: Scalar
    found: Bool[Array, ""]
    trials: Int[Array, ""]


def _step_downhill(
    problem: Problem, point: Point, direction: Orbitals, wanted: Bool[Array, ""]
) -> _Downhill:
    """Try Cayley steps both ways along a direction of negative curvature, halving their length."""

    def searching(best: _Downhill) -> Bool[Array, ""]:
        return wanted & (~best.found | (best.trials % 2 == 1)) & (best.trials < _ESCAPE_TRIALS)

    def try_next(best: _Downhill) -> _Downhill:
        trials = best.trials.astype(point.u.dtype)
        length = _LONGEST_ESCAPE * 0.5 ** (trials // 2) * (1 - 2 * (trials % 2))
        u = cayley_step(point.u, point.u, direction, length)
        trial = _Downhill(u, problem.energy(u), jnp.array(True), best.trials)
        return select(trial.energy < best.energy, trial, best)._replace(trials=best.trials + 1)

    to_beat = point.energy - energy_noise(problem, point)
    start = _Downhill(point.u, to_beat, jnp.array(False), jnp.array(0, jnp.int32))
    return jax.lax.while_loop(searching, try_next, start)
