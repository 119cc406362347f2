"""Many problems through one compiled program: `stack` for `vmap`, and `solve_many`."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from gfjax.errors import InputError
from gfjax.flow.parameters import Number, count
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution, trimmed, warn_about
from gfjax.flow.solve import MAX_STEPS, prepared, solve_compiled
from gfjax.memory import require_memory
from gfjax.problem import Problem
from gfjax.studies import padding
from gfjax.trees import is_traced

Member = TypeVar("Member", bound=Problem | Flow)

_MOST_PADDING = 2.0


def stack(problems: Iterable[Member]) -> Member:
    """Problems, or flows, as one whose arrays have a leading axis for `jax.vmap`.

    Molecules may differ in atoms, basis, grid, charge and spin: they are padded with zeros. They
    must share the functional, the discretisation, the use of fitting, the cell and the dtype.
    """
    members = _listed(problems, "stack")
    if not members:
        raise InputError("There is nothing to stack; give at least one problem or flow.")
    first = members[0]
    for index, other in enumerate(members):
        if not isinstance(other, Problem | Flow):
            raise InputError(
                f"Member {index} is a {type(other).__name__}; stack takes problems, such as those "
                "of gaussian_problem, or flows."
            )
        if isinstance(other, Problem) and np.ndim(other.gradient_scale) > 0:
            raise InputError(f"Member {index} is already a stack; give all its problems instead.")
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
    return padding.with_arrays(padding.without_notes(first), stacked)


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
    """`solve` for each problem, in order. Those of like size share a compiled program."""
    members = _listed(problems, "solve_many")
    max_steps = count(max_steps, "max_steps", 0, 10**7)
    if is_traced((members, flow, tol)):
        raise InputError("solve_many cannot be traced; use jax.vmap(solve)(stack(problems)).")
    settings = [prepared(problem, flow, tol) for problem in members]
    shapes = {}
    for bucket in _buckets(members):
        shapes |= dict.fromkeys(bucket, padding.common_shapes([members[i] for i in bucket]))

    def run(index: int) -> Solution:
        problem = members[index]
        leaves = map(padding.padded, padding.arrays(problem), shapes[index])
        filled = padding.with_arrays(problem, list(leaves))
        solution = solve_compiled(filled, *settings[index], max_steps, bool(stable), False)
        return _unpadded(solution, problem)

    with ThreadPoolExecutor(min(2, os.cpu_count() or 1)) as pool:
        solutions = list(pool.map(run, range(len(members))))
    for index, solution in enumerate(solutions):
        warn_about(solution, f"Problem {index}")
    return solutions


def _buckets(problems: Sequence[Problem]) -> list[list[int]]:
    sizes = [padding.size_in_bytes(problem, padding.shapes(problem)) for problem in problems]
    buckets: list[list[int]] = []
    for index in sorted(range(len(problems)), key=lambda i: -sizes[i]):
        problem = problems[index]
        for bucket in reversed(buckets):
            if padding.difference(problems[bucket[0]], problem) is None:
                shapes = padding.common_shapes([problems[i] for i in (*bucket, index)])
                if padding.size_in_bytes(problem, shapes) <= _MOST_PADDING * sizes[index]:
                    bucket.append(index)
                    break
        else:
            buckets.append([index])
    return buckets


def _listed(members: Any, caller: str) -> list[Any]:
    if isinstance(members, str | dict) or not isinstance(members, Iterable):
        raise InputError(f"{caller} was given a {type(members).__name__}; give a list of problems.")
    return list(members)
