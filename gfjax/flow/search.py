"""`search`: many starts, each taken to a minimum, and the distinct minima that they reach."""

import dataclasses
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from gfjax._support.compiling import is_tracing
from gfjax._support.errors import ConvergenceWarning, InputError
from gfjax._support.parameters import Number, count
from gfjax._support.warn import warn
from gfjax.flow.doubts import FLOAT32_DOUBT, doubts_about, may_be_a_saddle, warn_about
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution
from gfjax.flow.solve import MAX_STEPS, prepared, solve_eagerly
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Problem

_WORK = 14  # the default budget, in units of the first start's work
_FEWEST, _MOST = 8, 60  # starts, under the default budget
_HOP_EVERY = 3
# Turning a molecule's state on an integration grid changes its energy and levels by less (Ha).
_SAME_ENERGY, _SAME_LEVELS = 1e-4, 2e-3

Start = tuple[str, Problem]
# (the start's number, the start, a step limit) -> its stability-checked solution
Solver = Callable[[int, Start, int], Solution]


def search(
    problem: Problem,
    flow: Flow | None = None,
    tol: Number | None = None,
    max_steps: int = MAX_STEPS,
    *,
    budget: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> list[Solution]:
    """Look for the lowest minimum from many starts. It proves nothing about the global minimum.

    The first start is the problem's own, so the lowest result is never above that of
    `solve(stable=True)`, whose compiled program all the starts share.

    Args:
        problem: Any problem. It cannot be traced.
        flow: As for `solve`.
        tol: As for `solve`.
        max_steps: The step limit of each start.
        budget: How many starts to try. By default, as many as cost about 14 times the first.
        seed: Of the random choices. The same seed gives the same search.
        progress: Whether to print each start's outcome to standard error.

    Returns:
        The distinct minima, lowest first, each converged and checked for stability. A solution's
        `start` names the start that led to it, and `hits` counts the starts that did. The list
        is empty, with a warning, if no start converged.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> wells = lambda u, _: -jnp.sum(jnp.array([[1.0], [2.0]]) * u**4)
        >>> minima = gfjax.search(gfjax.from_energy(wells, jnp.eye(2, 1)), budget=8)
        >>> print([float(minimum.energy.round(6)) for minimum in minima])
        [-2.0, -1.0]
    """
    flow, tolerance = prepared(problem, flow, tol)
    if is_tracing((problem, flow, tolerance)):
        raise InputError(
            "search cannot be traced. Search first, then differentiate or map "
            "solve(problem.with_initial_orbitals(minimum.orbitals))."
        )

    def solve_start(_: int, start: Start, limit: int) -> Solution:
        return solve_eagerly(start[1], flow, tolerance, limit, stable=True)

    minima = explore(problem, solve_start, max_steps, budget, seed, progress)
    return [minimum.solution for minimum in minima]


@dataclasses.dataclass
class Minimum:
    solution: Solution
    number: int  # of the start that gave this solution


def explore(
    problem: Problem,
    solve_start: Solver,
    max_steps: int,
    budget: int | None,
    seed: int,
    progress: bool,
    earlier: Iterable[Solution] = (),
) -> list[Minimum]:
    """The distinct minima, lowest first. A larger budget only adds starts at the end.

    The labelled runs in `earlier` are read after the last start, and numbered on from it.
    """
    max_steps = count(max_steps, "max_steps", 0, 10**7)
    budget = None if budget is None else count(budget, "budget", 1)
    minima: list[Minimum] = []
    work: list[int] = []
    unfinished: list[Solution] = []

    def note(number: int, solution: Solution) -> None:
        outcome = str(solution.status)
        if outcome == "converged":
            outcome = _file(problem, minima, Minimum(solution, number))
        elif np.isfinite(solution.energy):
            unfinished.append(solution)
        if progress:
            line = f"{number + 1:4d} {float(solution.energy):20.10f} {_work(solution):6d}"
            print(f"{line}  {outcome:<13}", solution.start, file=sys.stderr, flush=True)

    limit, starts = max_steps, _starts(problem, minima, count(seed, "seed", 0))
    for number, (label, start) in enumerate(itertools.islice(starts, budget or _MOST)):
        solution = solve_start(number, (label, start), limit).replace(start=label, hits=1)
        work.append(_work(solution))
        if number == 0 and solution.converged:  # no one start may use up the budget
            limit = min(max_steps, 400 + 5 * int(solution.steps))
        note(number, solution)
        if budget is None and len(work) >= _FEWEST and sum(work) + np.mean(work) > _WORK * work[0]:
            break
    for number, run in enumerate(earlier, len(work)):
        note(number, run)
    if not minima:
        message = f"None of the {len(work)} starts converged. The last: {solution.status.message}"
        warn(message, ConvergenceWarning)
    elif lower := [run for run in unfinished if is_below(run.energy, minima[0].solution)]:
        run = min(lower, key=lambda run: float(run.energy))
        message = (
            f"The start from {run.start} did not converge ({run.status}), but it came "
            f"{minima[0].solution.energy - run.energy:.1e} below the lowest minimum found, so "
            "there is a lower one. Raise max_steps or the budget, or try another seed."
        )
        warn(message, ConvergenceWarning)
    if flat := [str(i) for i, minimum in enumerate(minima) if may_be_a_saddle(minimum.solution)]:
        warn(
            f"Of the {len(minima)} states found, those at index {', '.join(flat)} have a lowest "
            f"Hessian eigenvalue near zero. {FLOAT32_DOUBT}"
        )
    if minima:
        warn_about(minima[0].solution, doubts_about(minima[0].solution, problem), "The search")
    return minima


def _work(solution: Solution) -> int:
    return int(solution.gradient_evaluations) + int(solution.hessian_products)


def is_below(energy: Scalar | float, solution: Solution) -> bool:
    return float(energy) < float(solution.energy) - _noise(solution)


def _file(problem: Problem, minima: list[Minimum], new: Minimum) -> str:
    """Put a minimum in its place in the list, and say what it was."""
    copy = next((old for old in minima if _is_same(problem, old.solution, new.solution)), None)
    if copy is None:
        minima.append(new)
    else:
        hits = (copy.solution.hits or 1) + 1
        if is_below(new.solution.energy, copy.solution):
            copy.solution, copy.number = new.solution, new.number
        copy.solution = copy.solution.replace(hits=hits)
    minima.sort(key=lambda minimum: float(minimum.solution.energy))
    return "seen before" if copy else "new lowest" if minima[0] is new else "new minimum"


def _is_same(problem: Problem, a: Solution, b: Solution) -> bool:
    """Copies of one state, by symmetry or a flip of all spins, have one energy and spectrum."""
    difference = abs(float(a.energy) - float(b.energy))
    if not problem.has_hamiltonian:
        return difference <= max(_noise(a), _noise(b))
    levels = (np.sort(np.asarray(x.orbital_energies), axis=None) for x in (a, b))
    is_alike = np.abs(np.subtract(*levels)).max() <= _SAME_LEVELS + _noise(a)
    return difference <= _SAME_ENERGY + _noise(a) and bool(is_alike)


def _noise(solution: Solution) -> float:
    """What the gradient can leave of the energy along the softest mode, and rounding."""
    size = sum(abs(float(term)) for term in solution.energy_terms.values())
    rounding = 50 * float(np.finfo(solution.energy.dtype).eps) * size
    return float(solution.stability.threshold) / 100 + rounding


def _starts(problem: Problem, minima: list[Minimum], seed: int) -> Iterator[Start]:
    """The problem's own start, then its others, with hops from the lowest minimum in between."""
    yield "the first guess", problem
    random = np.random.default_rng(seed)
    others, origin = problem.starts(random), None
    hops: Iterator[Start] = iter(())
    for number in itertools.count(1):
        if minima and minima[0] is not origin:
            origin = minima[0]
            hops = problem.hops(origin.solution.orbitals, random)
        wants_hop = number % _HOP_EVERY == 0
        start = next(itertools.chain(*((hops, others) if wants_hop else (others, hops))), None)
        if start is None and origin is not None and number % 2 == 0:
            start = "a random hop", _shaken(problem, origin.solution.orbitals, 1.5, random)
        yield start or ("random orbitals", _shaken(problem, problem.initial_orbitals, 1e3, random))


def _shaken(problem: Problem, u: Orbitals, length: float, random: np.random.Generator) -> Problem:
    """Started from the orthonormal columns nearest to U plus noise of about this length."""
    blocks = np.array(u, float).reshape(-1, *u.shape[-2:])
    rows = np.flatnonzero(np.asarray(problem.basis_mask))
    for block in blocks:
        place = np.ix_(rows, np.flatnonzero(block.any(axis=0)))
        noise = random.normal(size=block[place].shape)
        noise *= length / (np.linalg.norm(noise) or 1.0)
        left, _, right = np.linalg.svd(block[place] + noise, full_matrices=False)
        block[place] = left @ right
    return problem.with_initial_orbitals(jax.device_put(blocks.reshape(u.shape).astype(u.dtype)))
