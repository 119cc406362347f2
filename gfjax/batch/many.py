"""`solve_many`: problems on threads, through few compiled programs."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from gfjax._support import padding
from gfjax._support.compiling import compile_ahead, is_tracing
from gfjax._support.cores import usable_cores
from gfjax._support.errors import InputError
from gfjax._support.memory import GB, memory_limit
from gfjax._support.parameters import Number, count
from gfjax._support.trees import is_sharded
from gfjax.batch.stacks import require_iterable
from gfjax.flow.doubts import doubts_about, warn_about
from gfjax.flow.driver import on_spare_cores
from gfjax.flow.scheme import Flow
from gfjax.flow.size_classes import in_size_class, may_pad, padded_alike
from gfjax.flow.solution import Solution, on_one_device, trimmed, unpadded
from gfjax.flow.solve import MAX_STEPS, prepared, solve_compiled
from gfjax.flow.user_code import code_key
from gfjax.manifold import Scalar
from gfjax.problem import Problem

_MOST_THREADS = 8
# Past either of these, a problem wants all the cores, and loses more by padding than by compiling.
_MOST_BYTES = 0.4 * GB
_MOST_COEFFICIENTS = 200_000


class _Job(NamedTuple):
    place: int
    problem: Problem
    flow: Flow
    tol: Scalar

    @property
    def bytes(self) -> int:
        return padding.size_in_bytes(self.problem, padding.shapes(self.problem))

    @property
    def is_small(self) -> bool:
        has_few = self.problem.initial_orbitals.size <= _MOST_COEFFICIENTS
        return has_few and self.bytes <= _MOST_BYTES and not is_sharded(self.problem)


def solve_many(
    problems: Iterable[Problem],
    flow: Flow | None = None,
    tol: Number | None = None,
    max_steps: int = MAX_STEPS,
    stable: bool = False,
) -> list[Solution]:
    """`solve` for each problem. Small ones of like size share a compiled program, and threads.

    Args:
        problems: Of any kinds. Given a generator, building overlaps solving, and only some of the
            problems are in memory at a time.
        flow: The flow for all of them, as in `solve`.
        tol: The gradient norm at which each stops.
        max_steps: The most steps for each.
        stable: Whether each leaves saddles until it is at a minimum.

    Returns:
        The solutions, in order. One that failed has its own status, and a warning gives its index.

    Example:
        >>> import gfjax
        >>> problems = [gfjax.gaussian_problem(name, "sto-3g", "hf") for name in ("H2", "LiH")]
        >>> [solution.orbitals.shape for solution in gfjax.solve_many(problems)]
        [(2, 1), (6, 2)]
    """
    require_iterable(problems, "solve_many")
    options = (count(max_steps, "max_steps", 0, 10**7), bool(stable))
    checked = (_job(index, problem, flow, tol) for index, problem in enumerate(problems))
    jobs = list(checked) if isinstance(problems, Sequence) else checked  # bad input shows at once
    solutions: dict[int, Solution] = {}
    doubts: dict[int, list[str]] = {}  # asked at once, since the problem is not kept

    def run(job: _Job, padded: Problem) -> None:
        key = code_key(padded, job.flow)
        # Only the main thread finds spare cores, and it runs a job while the pool is idle.
        arguments = (on_spare_cores(padded, key), job.flow, job.tol, *options, False)
        compile_ahead(solve_compiled, *arguments, key=key)
        with cores:
            solution = solve_compiled(*arguments, key=key)
            solution = trimmed(solution if is_sharded(job.problem) else on_one_device(solution))
        solutions[job.place] = unpadded(solution, job.problem)
        doubts[job.place] = doubts_about(solutions[job.place], job.problem)

    # On a CPU this beats vmap, which pads every member to the largest.
    # There are more threads than cores, since some only wait for another's compilation.
    threads = max(1, min(_MOST_THREADS, int(memory_limit() / (4 * _MOST_BYTES))))
    cores = threading.Semaphore(usable_cores())
    running: set[Future[None]] = set()
    with ThreadPoolExecutor(threads) as pool:

        def wait_until(at_most: int) -> None:
            while len(running) > at_most:
                for finished in wait(running, return_when=FIRST_COMPLETED).done:
                    running.remove(finished)
                    finished.result()

        for job, padded in _padded(jobs):
            if job.is_small and may_pad(job.problem):  # a user's energy may not be fit for threads
                wait_until(threads)
                running.add(pool.submit(run, job, padded))
            else:
                wait_until(0)
                run(job, padded)
        wait_until(0)
    for index in sorted(solutions):
        warn_about(solutions[index], doubts[index], f"Problem {index}")
    return [solutions[index] for index in sorted(solutions)]


def _padded(jobs: Iterable[_Job]) -> Iterator[tuple[_Job, Problem]]:
    """A problem of no declared class waits for others like it, so the order may change."""
    held: list[_Job] = []

    def release() -> Iterator[tuple[_Job, Problem]]:
        yield from zip(held, padded_alike([job.problem for job in held]), strict=True)
        held.clear()

    for job in jobs:
        if not (job.is_small and may_pad(job.problem, job.flow)):
            yield job, job.problem
        elif (padded := in_size_class(job.problem, job.flow)) is not job.problem:
            yield job, padded
        else:
            held.append(job)
            if sum(job.bytes for job in held) > memory_limit() / 4:
                yield from release()
    yield from release()


def _job(index: int, problem: Problem, flow: Flow | None, tol: Number | None) -> _Job:
    try:
        job = _Job(index, problem, *prepared(problem, flow, tol))
    except InputError as error:
        raise InputError(f"Problem {index}: {error}") from None
    if is_tracing(job):
        raise InputError("solve_many cannot be traced; use jax.vmap(solve)(stack(problems)).")
    return job
