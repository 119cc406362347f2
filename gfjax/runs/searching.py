"""A search that can be killed and resumed: each start is a run in a folder of its own."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gfjax.flow.scheme import Flow
from gfjax.flow.search import explore
from gfjax.flow.solution import Solution, warn_about
from gfjax.flow.solve import MAX_STEPS
from gfjax.problem import Problem
from gfjax.runs import storage
from gfjax.runs.folder import Layout, remove
from gfjax.runs.result import result_of
from gfjax.runs.run_folder import CHECKPOINT, HISTORY, RESULT, RESULT_FORMAT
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

    What `summarise` makes of the list is added to result.json. If no start converged, the list
    holds the first start's run alone.
    """
    with LAYOUT.opened(output, resume, overwrite) as folder:
        if folder is not None:
            remove(folder, [*_FILES, *(f"starts/*/{name}" for name in _FILES if overwrite)])
        runs: dict[int, Solution] = {}

        def place(number: int) -> Path | None:
            return folder and folder / "starts" / f"{seed}-{number}"

        def solve_start(number: int, start: Problem, limit: int) -> Solution:
            if own := place(number):
                own.mkdir(parents=True, exist_ok=True)
            solution = run_in_folder(start, flow, tol, limit, True, own, resume, False, result_of)
            runs.setdefault(0, solution)
            return solution

        limit = MAX_STEPS if max_steps is None else max_steps
        minima = explore(problem, solve_start, limit, budget, seed, progress)
        solutions = [minimum.solution for minimum in minima] or [runs[0]]
        if folder is not None and (lowest := place(minima[0].number if minima else 0)):
            for name in (CHECKPOINT, HISTORY):
                with storage.atomic_write(folder / name) as file:
                    file.write((lowest / name).read_bytes())
            stored = storage.read_json(lowest / RESULT, RESULT_FORMAT)
            summary = summarise(solutions) if summarise else {}
            storage.write_json(folder / RESULT, RESULT_FORMAT, stored | summary)
    if minima:
        warn_about(solutions[0], "The search")
    return solutions
