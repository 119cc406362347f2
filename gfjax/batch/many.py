"""Many problems through one compiled program: `stack` for `vmap`, and `solve_many`."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.memory import memory_limit, require_memory
from gfjax._support.parameters import Number, count
from gfjax._support.trees import is_traced
from gfjax.batch import padding
from gfjax.batch.buckets import MOST_BYTES, Bucket, Job, in_buckets
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution, trimmed, warn_about
from gfjax.flow.solve import MAX_STEPS, prepared, solve_compiled
from gfjax.problem import Problem

Member = TypeVar("Member", bound=Problem | Flow)

_MOST_THREADS = 8


def stack(problems: Iterable[Member]) -> Member:
    """Problems, or flows, as one whose arrays have a leading axis for `jax.vmap`.

    Molecules may differ in atoms, basis, grid, charge and spin: they are padded with zeros. They
    must share the functional, the discretisation, the use of fitting, the cell and the dtype.
    """
    _require_iterable(problems, "stack")
    members = list(problems)
    if not members:
        raise InputError("There is nothing to stack; give at least one problem or flow.")
    first = members[0]
    for index, other in enumerate(members):
        if not isinstance(other, Problem | Flow):
            raise InputError(
                f"Member {index} is a {type(other).__name__}; stack takes problems, such as those "
                "of gaussian_problem, or flows."
            )
        if isinstance(other, Problem) and other.is_stack:
            raise InputError(f"Member {index} is already a stack; give all its problems instead.")
        if isinstance(other, Problem) and padding.is_sharded(other):
            raise InputError(f"Member {index} is sharded; stack first, then shard the stack.")
        if cause := padding.difference(first, other):
            remedy = "use solve_many" if isinstance(first, Problem) else "stack each kind apart"
            raise InputError(
                f"Members 0 and {index} differ in {cause}; make it agree, or {remedy}."
            )
    shapes = padding.common_shapes(members)
    needed = len(members) * padding.size_in_bytes(first, shapes)
    require_memory(needed, f"A stack of {len(members)}", "Stack fewer, or use solve_many.")
    leaves = zip(*map(padding.arrays, members), strict=True)
    stacked = [padding.padded_stack(*pair) for pair in zip(leaves, shapes, strict=True)]
    return padding.with_arrays(first, stacked)


def member(solutions: Solution, index: int | tuple[int, ...], problem: Problem) -> Solution:
    """One solution of a batch as `solve(problem)` would return it: unpadded, history trimmed."""
    return _unpadded(jax.tree.map(lambda x: np.asarray(x)[index], solutions), problem)


def _unpadded(solution: Solution, problem: Problem) -> Solution:
    shape = problem.initial_orbitals.shape
    u, levels = np.asarray(solution.orbitals), np.asarray(solution.orbital_energies)
    if u.ndim > len(shape):
        u, levels = u[0], levels[0]
    cut = (u[padding.corner(shape)], levels[..., : shape[-1]])
    solution = eqx.tree_at(lambda s: (s.orbitals, s.orbital_energies), solution, cut)
    # Copies, so that one solution does not keep the whole batch alive.
    return jax.device_put(jax.tree.map(np.array, trimmed(solution)))


def solve_many(
    problems: Iterable[Problem],
    flow: Flow | None = None,
    tol: Number | None = None,
    max_steps: int = MAX_STEPS,
    stable: bool = False,
) -> list[Solution]:
    """`solve` for each problem, in order. Small ones of like size share a compiled program.

    The problems may be of any kinds. Given a generator, building overlaps solving, and only some
    of the problems are in memory at a time.
    """
    _require_iterable(problems, "solve_many")
    options = (count(max_steps, "max_steps", 0, 10**7), bool(stable))
    checked = (_job(index, problem, flow, tol, options) for index, problem in enumerate(problems))
    jobs = list(checked) if isinstance(problems, Sequence) else checked  # bad input shows at once
    solutions: dict[int, Solution] = {}

    def run(job: Job, bucket: Bucket | None) -> None:
        problem = job.problem if bucket is None else bucket.fill(job.problem)
        with contextlib.nullcontext() if bucket is None else bucket.compiling():
            solution = solve_compiled(problem, job.flow, job.tol, *options, False)
        solutions[job.index] = _unpadded(solution, job.problem)

    # On a CPU this beats vmap, under which every member takes as many steps as the slowest.
    threads = _thread_count()
    running: set[Future[None]] = set()
    with ThreadPoolExecutor(threads) as pool:

        def wait_until(at_most: int) -> None:
            while len(running) > at_most:
                for finished in wait(running, return_when=FIRST_COMPLETED).done:
                    running.remove(finished)
                    finished.result()

        for job, bucket in in_buckets(jobs):
            if bucket is None:  # large enough to want all the cores and memory
                wait_until(0)
                run(job, None)
            else:
                wait_until(threads)
                running.add(pool.submit(run, job, bucket))
        wait_until(0)
    for index in sorted(solutions):
        warn_about(solutions[index], f"Problem {index}")
    return [solutions[index] for index in sorted(solutions)]


def _job(
    index: int, problem: Problem, flow: Flow | None, tol: Number | None, options: tuple[int, bool]
) -> Job:
    try:
        job = Job(index, problem, *prepared(problem, flow, tol), options)
    except InputError as error:
        raise InputError(f"Problem {index}: {error}") from None
    if is_traced((job, jax.device_put(np.zeros(())))):
        raise InputError("solve_many cannot be traced; use jax.vmap(solve)(stack(problems)).")
    return job


def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, _MOST_THREADS, int(memory_limit() / (4 * MOST_BYTES))))


def _require_iterable(members: Any, caller: str) -> None:
    if isinstance(members, str | dict) or not isinstance(members, Iterable):
        raise InputError(f"{caller} was given a {type(members).__name__}; give a list of problems.")
