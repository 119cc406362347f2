"""Which tasks run together under `vmap`."""

import math
from collections.abc import Iterator, Mapping, Sequence

from gfjax._support import padding
from gfjax._support.memory import GB
from gfjax._support.padding import Shape
from gfjax.flow.size_classes import shared_shapes
from gfjax.sweeps.plan import Task
from gfjax.sweeps.work import Batch, Survey

# A batch is saved when its slowest member ends, so a wide one wastes work and risks more of it.
_WIDEST = 8
_MOST_BATCH_BYTES = 2 * GB


def in_batches(tasks: Sequence[Task], surveys: Mapping[str, Survey]) -> list[Batch]:
    """Problem by problem, so that few need be kept at a time."""
    by_case: dict[str, dict[object, list[Task]]] = {key: {} for key in surveys}
    kinds = _flow_kinds(tasks)
    for task in tasks:
        options = frozenset(item for item in task.solver.items() if item[0] != "tol")
        by_case[task.case.key].setdefault((kinds[task.method.key], options), []).append(task)
    shared = shared_shapes([survey.size for survey in surveys.values()])
    return [
        batch
        for (key, survey), shapes in zip(surveys.items(), shared, strict=True)
        for alike in by_case[key].values()
        for batch in _split(alike, shapes, survey)
    ]


def _flow_kinds(tasks: Sequence[Task]) -> dict[str, int]:
    """A number for each flow, shared by those that differ only in their arrays' values."""
    seen: list[object] = []
    kinds = {}
    for key, flow in {task.method.key: task.method.flow for task in tasks}.items():
        if (kind := (padding.structure(flow), padding.shapes(flow))) not in seen:
            seen.append(kind)
        kinds[key] = seen.index(kind)
    return kinds


def _split(tasks: list[Task], shapes: list[Shape], survey: Survey) -> Iterator[Batch]:
    """Into batches of one width, which compile once."""
    # A rough bound: a Hessian product keeps intermediates like the problem's own arrays, and
    # L-BFGS or an inner solve keeps many copies of the orbitals.
    history = (tasks[0].solver["max_steps"] + 1, 8)
    each = 4 * _bytes(shapes) + 200 * _bytes([survey.orbitals]) + 2 * _bytes([history])
    room = min(_MOST_BATCH_BYTES, survey.memory_limit / 4)
    widest = max(1, min(_WIDEST, int(room / each)))
    if tasks[0].solver.get("search"):  # which chooses its starts on the host
        widest = 1
    width = math.ceil(len(tasks) / math.ceil(len(tasks) / widest))
    for start in range(0, len(tasks), width):
        yield Batch(tasks[start : start + width], shapes, width)


def _bytes(shapes: Sequence[Shape]) -> int:
    return 8 * sum(map(math.prod, shapes))
