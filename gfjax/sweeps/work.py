"""What a worker does: build a problem, and solve it with a batch of flows. It touches no file."""

import functools
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import gfjax
from gfjax._support.compiling import cpu_options
from gfjax._support.errors import GfjaxWarning
from gfjax._support.memory import GB, memory_limit
from gfjax.batch import padding
from gfjax.batch.padding import Shape
from gfjax.flow.scheme import Flow
from gfjax.flow.solution import Solution
from gfjax.flow.solve import prepared, solve_compiled
from gfjax.problem import Problem
from gfjax.runs.problems import make_problem
from gfjax.runs.schema import Table
from gfjax.runs.storage import plain
from gfjax.sweeps.plan import Case, Task, digest
from gfjax.sweeps.sweep_folder import History


class Survey(NamedTuple):
    """What batching needs to know of a built problem."""

    kind: str  # equal for problems that padding can give one shape
    shapes: list[Shape]
    orbitals: Shape
    memory_limit: float  # where it was built
    warnings: list[str]
    version: str


class Batch(NamedTuple):
    """Tasks on one problem that differ only in numbers."""

    tasks: list[Task]
    shapes: list[Shape]  # to which the problem is padded
    width: int  # of the compiled program; the last task fills any room that is left


def survey(case: Case) -> Survey:
    problem, doubts = _built(case)
    paths = jax.tree.leaves_with_path(problem)
    layout = [(jax.tree_util.keystr(path), np.ndim(leaf)) for path, leaf in paths]
    kind = digest([case.settings, layout, padding.cell(problem)])
    sizes = padding.shapes(problem), problem.initial_orbitals.shape
    return Survey(kind, *sizes, memory_limit(), doubts, gfjax.__version__)


def solve_batch(batch: Batch) -> list[tuple[Table, History]]:
    tasks, solver = batch.tasks, batch.tasks[0].solver
    problem, _ = _built(tasks[0].case)
    members = [prepared(problem, task.method.flow, task.solver["tol"]) for task in tasks]
    members += members[-1:] * (batch.width - len(members))
    stacked = map(np.stack, zip(*map(padding.arrays, members), strict=True))
    flows, tols = padding.with_arrays(members[0], list(stacked))
    padded = map(padding.padded, padding.arrays(problem), batch.shapes)
    arguments = (padding.with_arrays(problem, list(padded)), flows, tols)

    arrays = padding.arrays(arguments)
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
    leaves, skeleton = jax.tree.flatten(padding.with_arrays(arguments, types))
    with _turns:
        program = _compiled(skeleton, tuple(leaves), solver["max_steps"], solver["stable"])
    started = time.perf_counter()
    solutions = jax.device_get(program(arrays))
    cost = {"seconds": (time.perf_counter() - started) / len(tasks), "batch_size": len(tasks)}
    return [_result(solutions, index, cost) for index in range(len(tasks))]


def forget() -> None:
    """Free the problems that this process has kept."""
    _kept.clear()


_turns = threading.Lock()  # a worker's threads would each build and compile the same thing
_kept: dict[str, tuple[Problem, list[str]]] = {}


def _built(case: Case) -> tuple[Problem, list[str]]:
    """The problem and its warnings. The latest are kept, so that few are built twice."""
    with _turns:
        if case.key not in _kept:
            sizes = [padding.size_in_bytes(p, padding.shapes(p)) for p, _ in _kept.values()]
            while sum(sizes) > min(GB, memory_limit() / 8):
                del _kept[next(iter(_kept))], sizes[0]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", GfjaxWarning)
                problem = make_problem(case.molecule, case.settings)
            doubts = [str(w.message) for w in caught if issubclass(w.category, GfjaxWarning)]
            _kept[case.key] = problem, doubts
        return _kept[case.key]


@functools.lru_cache(maxsize=64)
def _compiled(
    skeleton: Any, leaves: tuple[Any, ...], max_steps: int, stable: bool
) -> Callable[[list[Any]], Solution]:
    """Compiled ahead of its first call, so that a batch's seconds leave compilation out."""

    def solve_all(arrays: list[Any]) -> Solution:
        given = iter(arrays)
        filled = [next(given) if isinstance(x, jax.ShapeDtypeStruct) else x for x in leaves]
        problem, flows, tols = jax.tree.unflatten(skeleton, filled)

        def solve_one(flow: Flow, tol: jax.Array) -> Solution:
            return solve_compiled(problem, flow, tol, max_steps, stable, False)

        if len(tols) > 1:
            return eqx.filter_vmap(solve_one)(flows, tols)
        # vmap would only add masks to every loop.
        only = padding.with_arrays(flows, [x[0] for x in padding.arrays(flows)])
        return jax.tree.map(lambda x: x[None], solve_one(only, tols[0]))

    types = [x for x in leaves if isinstance(x, jax.ShapeDtypeStruct)]
    return jax.jit(solve_all).lower(types).compile(cpu_options())


def _result(solutions: Solution, index: int, cost: Table) -> tuple[Table, History]:
    found = jax.tree.map(lambda x: x[index], solutions)
    converged = found.status.name == "converged"
    figures = ("energy", "gradient_norm", "orthogonality", "steps")
    outcome = {
        "status": found.status.name,
        "converged": converged,
        **{name: getattr(found, name) for name in figures},
        "gradient_evaluations": found.gradient_evaluations,
        "hessian_products": found.hessian_products,
        **cost,
        "message": None if converged else found.status.message,
    }
    if converged and found.stability.checked and found.stability.violates_aufbau:
        outcome["message"] = "The occupation is not the aufbau one."
    end = int(found.steps) + 1
    return plain(outcome), {name: getattr(found.history, name)[:end] for name in vars(found.history)}
