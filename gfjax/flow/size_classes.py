"""Which problems share a compiled program: a trade of padding against compilation.

A kind of problem declares a few classes of size, and a problem belongs to the least that holds it.
So a later problem finds an earlier one's program in `jit`'s cache.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax

from gfjax._support import padding
from gfjax._support.blocks import blocks_fit_cache
from gfjax._support.memory import memory_limit
from gfjax._support.padding import Shape
from gfjax._support.trees import is_sharded, is_traced
from gfjax.flow.directions import LBFGS
from gfjax.flow.scheme import Flow
from gfjax.problem import Problem

_CALLS_PER_COMPILATION = 25  # whose padding takes as long as one compilation, for water with PBE


class Size(NamedTuple):
    """All that bucketing needs to know of a problem, small enough for a worker to send."""

    bucket: str  # equal for problems of one kind and one class
    shapes: list[Shape]


def in_size_class(problem: Problem, flow: Flow) -> Problem:
    """The problem padded to the least class that holds it, or as it is if there is none."""
    return _padded(problem, problem.size_classes()) if may_pad(problem, flow) else problem


def for_a_loop(problem: Problem, flow: Flow) -> Problem:
    """The problem of a lone `solve`, which cannot know what follows it.

    It takes one of the two largest classes, so that a loop compiles least. That is only for L-BFGS,
    whose few gradients cost far less than a compilation, padded or not. Shapes that recur until the
    padding has cost as much get a program of their own.
    """
    if not (isinstance(flow.direction, LBFGS) and may_pad(problem, flow)):
        return problem
    is_frequent = next(_calls(tuple(padding.shapes(problem)))) >= _CALLS_PER_COMPILATION
    return problem if is_frequent else _padded(problem, problem.size_classes()[-2:])


@functools.lru_cache(maxsize=1024)
def _calls(shapes: tuple[Shape, ...]) -> Iterator[int]:
    return itertools.count()


def _padded(problem: Problem, classes: Sequence[Mapping[str, int | None]]) -> Problem:
    # A class has room for a large grid, and only a CPU skips the part that is padding.
    shapes = _class_shapes(problem, classes) if blocks_fit_cache() else None
    return problem if shapes is None else padding.padded_to(problem, shapes)


def may_pad(problem: Problem, flow: Flow | None = None) -> bool:
    """A user's own class always sees the true shapes, since its code may count on them."""
    if not (problem.pads_with_zeros and _is_ours(problem) and _all_ours(flow)):
        return False
    return not (is_traced((problem, flow)) or is_sharded(problem))


def takes_turns(problem: Problem, flow: Flow) -> bool:
    """Whether `vmap` is mapping over a stack whose members had better be solved one by one.

    Side by side, all would go on until the slowest ends, and a CPU gains nothing in return.
    """
    if not (problem.pads_with_zeros and _is_ours(problem) and _all_ours(flow)):
        return False
    is_member = all(type(x).__name__ == "BatchTracer" for x in padding.arrays(problem))
    return is_member and blocks_fit_cache() and jax.device_count() == 1


def size_of(problem: Problem) -> Size:
    """Beyond the declared classes, each doubling of the orbitals' size is a class."""
    shapes, u = padding.shapes(problem), problem.initial_orbitals
    size: Any = shapes
    if may_pad(problem):
        fitting = (sizes for sizes in problem.size_classes() if _class_shapes(problem, [sizes]))
        size = next(fitting, u.size.bit_length())
    skeleton, leaves = padding.structure(problem)
    kind = skeleton, leaves, list(map(len, shapes)), problem.shared_settings()
    return Size(repr((kind, size)), shapes)


def shared_shapes(sizes: Sequence[Size]) -> list[list[Shape]]:
    """For problems that are all known: pad each only to the largest others of its class."""
    largest: dict[str, list[Shape]] = {}
    for bucket, shapes in sizes:
        pairs = zip(largest.get(bucket, shapes), shapes, strict=True)
        largest[bucket] = [tuple(map(max, a, b)) for a, b in pairs]
    return [largest[size.bucket] for size in sizes]


def padded_alike(problems: Sequence[Problem]) -> Iterator[Problem]:
    return map(padding.padded_to, problems, shared_shapes(list(map(size_of, problems))))


def _class_shapes(
    problem: Problem, classes: Sequence[Mapping[str, int | None]]
) -> list[Shape] | None:
    """An axis that a class does not name may be tied to one that it does, so it fits no class."""
    if not classes:
        return None
    pairs = zip(padding.axis_names(problem), padding.shapes(problem), strict=True)
    arrays = [list(zip(*pair, strict=True)) for pair in pairs]
    for sizes in classes:
        rooms: dict[Any, int | None] = {None: None, **sizes}
        if all(name in rooms and n <= (rooms[name] or math.inf) for x in arrays for name, n in x):
            shapes = [tuple(rooms[name] or n for name, n in x) for x in arrays]
            return shapes if padding.size_in_bytes(problem, shapes) < memory_limit() / 8 else None
    return None


def _is_ours(node: Any) -> bool:
    return type(node).__module__.startswith("gfjax.")


def _all_ours(flow: Flow | None) -> bool:
    nodes = jax.tree.leaves(flow, is_leaf=lambda x: isinstance(x, eqx.Module) and not _is_ours(x))
    return not any(map(callable, nodes))
