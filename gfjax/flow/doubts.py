"""What an eager run warns of: a failure, or a result that is not what its caller hoped for."""

from collections.abc import Iterator

import numpy as np

from gfjax._support.errors import ConvergenceWarning
from gfjax._support.warn import warn
from gfjax.flow.solution import Solution
from gfjax.flow.status import Code
from gfjax.problem import Problem

_LOST = 0.5  # an initial orbital's overlap with the final ones
_SAME_STATE = 1e-3  # Ha; a smaller fall is a turn within a degenerate level
_STATIONARY = 1e-2  # a gradient norm that a loosely converged SCF may leave
FLOAT32_DOUBT = (
    "float32 cannot tell a minimum from a saddle when the eigenvalue is so near zero. To settle "
    "it, go on from the orbitals in float64, with stable=True."
)


def warn_about(solution: Solution, doubts: list[str], name: str | None = None) -> None:
    """Warn of one concrete solution, which `name` tells from others."""
    if int(solution.status.code) != Code.converged:
        warn(
            f"{name or 'The solve'} did not converge ({solution.status}): the gradient norm is "
            f"{solution.gradient_norm:.1e} after {solution.steps} steps. {solution.status.message}",
            ConvergenceWarning,
        )
    for doubt in doubts:
        warn(doubt if name is None else f"{name}: {doubt}")


def doubts_about(solution: Solution, problem: Problem) -> list[str]:
    """The warnings for one concrete, unpadded solution, but for that of a failure."""
    return [doubt for doubt in _doubts(solution, problem) if doubt]


def may_be_a_saddle(solution: Solution) -> bool:
    """Whether float32's coarse threshold leaves the sign of the lowest eigenvalue open."""
    stability = solution.stability
    is_flat = float(stability.lowest_eigenvalue) < float(stability.threshold)
    return is_flat and solution.energy.dtype == np.float32


def _doubts(solution: Solution, problem: Problem) -> Iterator[str | None]:
    yield _shortened(solution)
    if int(solution.status.code) != Code.converged:
        return
    yield problem.doubt(solution.orbitals)
    stability = solution.stability
    if stability.checked and stability.violates_aufbau:
        yield (
            "The occupation of this minimum is not the aufbau one: an empty level lies "
            f"{-stability.gap:.2e} Ha below an occupied one. Fractional occupations or another "
            "spin may be lower."
        )
    if solution.start is not None:  # a search is meant to leave its start, and counts flat minima
        return
    yield _collapse(solution, problem)
    if may_be_a_saddle(solution):
        yield f"The lowest Hessian eigenvalue is {stability.lowest_eigenvalue:.1e}. {FLOAT32_DOUBT}"


def _shortened(solution: Solution) -> str | None:
    steps, unsolved = int(solution.steps), int(np.asarray(solution.unsolved_steps))
    if steps == 0 or 2 * unsolved <= steps:
        return None
    taken = np.asarray(solution.history.dt)[1 : steps + 1]
    return (
        "The implicit mapping could not be solved at the dt that the policy asked for in "
        f"{min(unsolved, steps)} of {steps} steps, so those were shorter (the median dt was "
        f"{np.median(taken):.3g}). Ask for a shorter dt, or precondition the direction."
    )


def _collapse(solution: Solution, problem: Problem) -> str | None:
    overlap, history = float(np.asarray(solution.overlap)), solution.history
    if overlap >= _LOST or not problem.start_is_given:
        return None
    if int(solution.stability.escapes) and np.asarray(history.gradient_norm)[0] < _STATIONARY:
        return None  # the start was a saddle, which stable=True was asked to leave
    fall = float(np.asarray(history.energy)[0]) - float(solution.energy)
    if fall < _SAME_STATE or not _is_a_state(solution, problem, fall):
        return None
    return (
        "The start that you gave has collapsed to another state: one of its orbitals overlaps the "
        f"final ones by only {overlap:.2f}, and the energy fell by {fall:.3g} Ha. A flow only goes "
        "downhill, so it cannot hold an excited state; for one, use PySCF's scf.addons.mom_occ."
    )


def _is_a_state(solution: Solution, problem: Problem, fall: float) -> bool:
    """Whether the start was near a stationary point, which random orbitals are not.

    An excited determinant has a gradient below 0.6 Ha, or small beside its excitation energy. If
    it relaxes more than that, its orbitals are still each kept or lost whole.
    """
    gradient = float(np.asarray(solution.history.gradient_norm)[0])
    if gradient < max(0.6, 0.3 * fall / float(problem.gradient_scale)):
        return True
    losses = np.asarray(problem.losses_from_start(solution.orbitals))
    return gradient < 3 and bool(np.all((losses < 0.2) | (losses > 0.96))) and losses.min() < 0.2
