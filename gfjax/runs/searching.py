"""A search that can be killed and resumed: each start is a run in a folder of its own."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gfjax.flow.scheme import Flow
from gfjax.flow.search import Start, explore, is_below
from gfjax.flow.solution import Solution
from gfjax.flow.solve import MAX_STEPS, prepared
from gfjax.problem import Problem
from gfjax.runs import storage
from gfjax.runs.checkpoint import read_checkpoint
from gfjax.runs.folder import Layout, remove
from gfjax.runs.result import result_of
from gfjax.runs.run_folder import (
    CHECKPOINT,
    HISTORY,
    RESULT,
    RESULT_FORMAT,
    STARTS,
    entries_of_a_search,
)
from gfjax.runs.runner import run_in_folder

_FILES = (CHECKPOINT, HISTORY, RESULT)
LAYOUT = Layout("search", (f"starts/*/{CHECKPOINT}",), _FILES)


def run_search(
    problem: Problem,
    flow: Flow | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    *,
    budget: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
    summarise: Callable[[list[Solution]], dict[str, Any]] | None = None,
) -> list[Solution]:
    """`search`. The folder `output` ends up as that of a run which reached the lowest minimum.

    With `resume`, every minimum in the folder counts, whatever seed or budget found it. What
    `summarise` makes of the list is added to result.json. If no start converged, or the lowest
    stored minimum does not under a new `tol`, the list begins with that unconverged run.
    """
    limit = MAX_STEPS if max_steps is None else max_steps
    with LAYOUT.opened(output, resume, overwrite) as folder:
        search = _Search(problem, prepared(problem, flow, tol)[0], tol, folder, seed, overwrite)
        reached = math.inf
        if folder is not None and resume:
            search.stored, reached = _stored_runs(folder, problem, search.flow)
        minima = explore(problem, search.solve, limit, budget, seed, progress, search.rest(limit))
        lowest, run = search.runs[minima[0].number if minima else 0]
        solutions = [minimum.solution for minimum in minima] or [run]
        if is_below(reached, run):  # so the run that had reached it has not converged this time
            lowest, run = min(search.runs, key=lambda x: np.nan_to_num(x[1].energy, nan=math.inf))
            solutions = [run, *(minimum.solution for minimum in minima)]
        if folder is not None and lowest is not None:
            _publish(folder, lowest, summarise(solutions) if summarise else {})
    return solutions


@dataclasses.dataclass
class _Search:
    problem: Problem
    flow: Flow
    tol: float | None
    folder: Path | None
    seed: int
    must_clear: bool
    stored: dict[Path, str] = dataclasses.field(default_factory=dict)
    runs: list[tuple[Path | None, Solution]] = dataclasses.field(default_factory=list)

    def solve(self, number: int, start: Start, limit: int) -> Solution:
        place = self.folder and self.folder / "starts" / f"{self.seed}-{number}"
        return self._run(place, *start, limit)

    def rest(self, limit: int) -> Iterator[Solution]:
        """The stored runs that this seed and budget have not come to."""
        for place, label in self.stored.items():
            if all(place != visited for visited, _ in self.runs):
                yield self._run(place, label, self.problem, limit)

    def _run(self, place: Path | None, label: str, start: Problem, limit: int) -> Solution:
        def summarise(solution: Solution) -> dict[str, Any]:
            return result_of(solution) | {"start": label}

        def make_room() -> None:
            assert self.folder is not None and place is not None
            if self.must_clear:
                remove(self.folder, [*_FILES, *STARTS])
                self.must_clear = False
            storage.make_folder(place)

        options = (self.tol, limit, True, place, not self.must_clear, False, summarise, make_room)
        solution = run_in_folder(self.problem, self.flow, *options, start)
        solution = solution.replace(start=label, hits=1)
        self.runs.append((place, solution))
        return solution


def _stored_runs(folder: Path, problem: Problem, flow: Flow) -> tuple[dict[Path, str], float]:
    """The labels of the stored runs that count, by folder, and the energy that has been reached.

    They are the minima, and the runs that were on their way to a lower one. A checkpoint of another
    problem or flow is refused.
    """
    energies, minima = {}, []
    for path in (*sorted(folder.glob(f"starts/*/{CHECKPOINT}")), *folder.glob(CHECKPOINT)):
        checkpoint = read_checkpoint(path)
        checkpoint.require_problem(problem)
        checkpoint.require_flow(flow)
        energies[path.parent] = checkpoint.energy
        minima += [path.parent] * checkpoint.has_converged
    reached = min((energies[x] for x in energies if x in minima or x == folder), default=math.inf)
    places = [x for x in energies if x in minima or energies[x] <= reached < math.inf]
    # The folder's own run is a copy of one start's, unless that start has been removed.
    if any(energies[x] <= energies.get(folder, -math.inf) for x in places if x != folder):
        places = [x for x in places if x != folder]
    return {x: entries_of_a_search(x).get("start", "an earlier search") for x in places}, reached


def _publish(folder: Path, lowest: Path, summary: dict[str, Any]) -> None:
    """Copy the lowest run to the top. No result outlives its checkpoint."""
    result = storage.read_json(lowest / RESULT, RESULT_FORMAT) | summary
    remove(folder, [RESULT])
    for name in (CHECKPOINT, HISTORY):
        with storage.atomic_write(folder / name) as file:
            file.write((lowest / name).read_bytes())
    storage.write_json(folder / RESULT, RESULT_FORMAT, result)
