"""Which tasks run together under `vmap`, and which problems share a compiled program."""

import math
from collections.abc import Iterator, Mapping, Sequence

from gfjax._support.memory import GB
from gfjax.batch import padding
from gfjax.batch.padding import Shape
from gfjax.sweeps.plan import Task
from gfjax.sweeps.work import Batch, Survey

# A batch is saved when its slowest member ends, so a wide one wastes work and risks more of it.
_WIDEST = 8
_MOST_BATCH_BYTES = 2 * GB
_MOST_PADDING = 2.0
_FREE_BYTES = 1e6  # below this size, compiling costs more than any padding


def in_batches(tasks: Sequence[Task], surveys: Mapping[str, Survey]) -> list[Batch]:
    """Bucket by bucket and problem by problem, so that few of either need be kept at a time."""
    by_case: dict[str, dict[tuple[int, int, bool], list[Task]]] = {key: {} for key in surveys}
    kinds = _flow_kinds(tasks)
    for task in tasks:
        kind = kinds[task.method.key], task.solver["max_steps"], task.solver["stable"]
        by_case[task.case.key].setdefault(kind, []).append(task)
    return [
        batch
        for keys, shapes in _buckets(surveys)
        for key in keys
        for alike in by_case[key].values()
        for batch in _split(alike, shapes, surveys[key])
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


def _buckets(surveys: Mapping[str, Survey]) -> list[tuple[list[str], list[Shape]]]:
    """Largest first, each problem joins the latest bucket that does not pad it too much."""
    buckets: list[tuple[list[str], list[Shape]]] = []
    for key in sorted(surveys, key=lambda key: (-_bytes(surveys[key].shapes), key)):
        own = surveys[key]
        for keys, shapes in reversed(buckets):
            if surveys[keys[0]].kind == own.kind:
                pairs = zip(shapes, own.shapes, strict=True)
                common = [tuple(map(max, a, b)) for a, b in pairs]
                room = min(_MOST_PADDING * _bytes(own.shapes), own.memory_limit / 8)
                if common == own.shapes or _bytes(common) <= max(room, _FREE_BYTES):
                    keys.append(key)
                    shapes[:] = common
                    break
        else:
            buckets.append(([key], list(own.shapes)))
    return buckets


def _split(tasks: list[Task], shapes: list[Shape], survey: Survey) -> Iterator[Batch]:
    """Into batches of one width, which compile once."""
    # A rough bound: a Hessian product keeps intermediates like the problem's own arrays, and
    # L-BFGS or an inner solve keeps many copies of the orbitals.
    history = (tasks[0].solver["max_steps"] + 1, 8)
    each = 4 * _bytes(shapes) + 200 * _bytes([survey.orbitals]) + 2 * _bytes([history])
    room = min(_MOST_BATCH_BYTES, survey.memory_limit / 4)
    widest = max(1, min(_WIDEST, int(room / each)))
    width = math.ceil(len(tasks) / math.ceil(len(tasks) / widest))
    for start in range(0, len(tasks), width):
        yield Batch(tasks[start : start + width], shapes, width)


def _bytes(shapes: Sequence[Shape]) -> int:
    return 8 * sum(map(math.prod, shapes))
