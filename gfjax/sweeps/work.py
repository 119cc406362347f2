"""What a worker does: build a problem, and solve it with a batch of flows. It touches no file."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import gfjax
from gfjax._support import padding
from gfjax._support.compiling import compile_ahead, jit
from gfjax._support.errors import ConvergenceWarning
from gfjax._support.memory import GB, memory_limit
from gfjax._support.padding import Shape
from gfjax._support.warn import collected_warnings
from gfjax.flow.doubts import doubts_about
from gfjax.flow.driver import on_spare_cores
from gfjax.flow.scheme import Flow
from gfjax.flow.search import Start, explore
from gfjax.flow.size_classes import Size, may_pad, size_of
from gfjax.flow.solution import Solution, unpadded
from gfjax.flow.solve import prepared, solve_compiled, solve_eagerly
from gfjax.flow.user_code import code_key
from gfjax.problem import Problem
from gfjax.runs.problems import make_problem
from gfjax.runs.schema import Table
from gfjax.runs.storage import plain
from gfjax.sweeps.plan import Case, Task
from gfjax.sweeps.sweep_folder import History


class Survey(NamedTuple):
    """What batching needs to know of a built problem."""

    size: Size
    orbitals: Shape
    memory_limit: float  # where it was built
    warnings: list[str]
    version: str


class Batch(NamedTuple):
    """Tasks on one problem that differ only in numbers."""

    tasks: list[Task]
    shapes: list[Shape]  # to which the problem is padded
    width: int  # of the compiled program; the last task fills any room that is left

    def members(self) -> list["Batch"]:
        """What to try after this batch has failed, so that one task spoils no other."""
        return [Batch([task], self.shapes, 1) for task in self.tasks if self.width > 1]


def survey(case: Case) -> Survey:
    problem, doubts = _built(case)
    orbitals = problem.initial_orbitals.shape
    return Survey(size_of(problem), orbitals, memory_limit(), doubts, gfjax.__version__)


def solve_batch(batch: Batch) -> list[tuple[Table, History]]:
    tasks, solver = batch.tasks, batch.tasks[0].solver
    problem, _ = _built(tasks[0].case)
    members = [prepared(problem, task.method.flow, task.solver["tol"]) for task in tasks]
    if solver.get("search"):
        return [_searched(problem, *members[0], solver)]
    padded = (
        padding.padded_to(problem, batch.shapes) if may_pad(problem, members[0][0]) else problem
    )
    padded = on_spare_cores(padded, key := code_key(padded, members[0][0]))
    members += members[-1:] * (batch.width - len(members))
    program: Callable[..., Solution]
    if batch.width == 1:  # vmap would only add masks to every loop
        program, arguments = solve_compiled, members[0]
    else:
        stacked = map(np.stack, zip(*map(padding.arrays, members), strict=True))
        program, arguments = _solve_each, padding.with_arrays(members[0], list(stacked))
    call = (padded, *arguments, solver["max_steps"], solver["stable"], False)
    compile_ahead(program, *call, key=key)  # so that the seconds leave compilation out
    started = time.perf_counter()
    found = jax.device_get(program(*call, key=key))
    cost = {"seconds": (time.perf_counter() - started) / len(tasks), "batch_size": len(tasks)}
    each = [found] if batch.width == 1 else map(found.member, range(len(tasks)))
    return [_result(problem, solution, cost) for solution in each]


@jit
def _solve_each(problem: Problem, flows: Flow, tols: jax.Array, *options: Any) -> Solution:
    return eqx.filter_vmap(lambda *pair: solve_compiled(problem, *pair, *options))(flows, tols)


def _searched(problem: Problem, flow: Flow, tol: jax.Array, solver: Table) -> tuple[Table, History]:
    """The run that reached the lowest minimum, or else the first, with the work of all."""
    runs: list[Solution] = []

    def solve_start(_number: int, start: Start, limit: int) -> Solution:
        runs.append(solve_eagerly(start[1], flow, tol, limit, stable=True))
        return runs[-1]

    solve_eagerly(problem, flow, tol, 0, stable=True)  # compiles
    started = time.perf_counter()
    with collected_warnings(ConvergenceWarning):  # the row says it
        limits = solver["max_steps"], solver.get("budget"), solver.get("seed", 0)
        minima = explore(problem, solve_start, *limits, progress=False)
    cost = {"seconds": time.perf_counter() - started, "batch_size": 1}
    for name in ("gradient_evaluations", "hessian_products"):
        cost[name] = sum(int(getattr(run, name)) for run in runs)
    outcome, history = _result(problem, minima[0].solution if minima else runs[0], cost)
    tally = f"Starts: {len(runs)}; distinct minima: {len(minima)}."
    return outcome | {"message": f"{tally} {outcome['message'] or ''}".strip()}, history


def forget() -> None:
    """Free the problems that this process has kept."""
    with _turns:  # a sweep on another thread may be building
        _kept.clear()


_turns = threading.Lock()  # a worker's threads would each build the same problem
_kept: dict[str, tuple[Problem, list[str]]] = {}


def _built(case: Case) -> tuple[Problem, list[str]]:
    """The problem and its warnings. The latest are kept, so that few are built twice."""
    if isinstance(case.source, Problem):
        return case.source, []
    with _turns:
        if case.key not in _kept:
            sizes = [padding.size_in_bytes(p, padding.shapes(p)) for p, _ in _kept.values()]
            while sum(sizes) > min(GB, memory_limit() / 8):
                del _kept[next(iter(_kept))], sizes[0]
            with collected_warnings() as doubts:
                problem = make_problem(*case.source)
            _kept[case.key] = problem, doubts
        return _kept[case.key]


def _result(problem: Problem, solution: Solution, cost: Table) -> tuple[Table, History]:
    found = jax.device_get(solution)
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
    if doubts := doubts_about(unpadded(found, problem), problem):
        outcome["message"] = " ".join(filter(None, [outcome["message"], *doubts]))
    end, columns = int(found.steps) + 1, dataclasses.fields(found.history)
    return plain(outcome), {x.name: getattr(found.history, x.name)[:end] for x in columns}
