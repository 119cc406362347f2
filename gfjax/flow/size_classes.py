"""Which problems share a compiled program: a trade of padding against compilation.

A kind of problem declares a few classes of size, and a problem belongs to the least that holds it.
So a later problem finds an earlier one's program in `jit`'s cache.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from gfjax._support import padding
from gfjax._support.blocks import blocks_fit_cache
from gfjax._support.memory import memory_limit
from gfjax._support.padding import Shape
from gfjax._support.traces import holds_user_code
from gfjax._support.trees import is_sharded, is_traced
from gfjax.flow.directions import LBFGS
from gfjax.flow.scheme import Flow
from gfjax.problem import Problem


class Size(NamedTuple):
    """All that bucketing needs to know of a problem, small enough for a worker to send."""

    bucket: str  # equal for problems of one kind and one class
    shapes: list[Shape]


def in_size_class(problem: Problem, flow: Flow) -> Problem:
    """The problem padded to the least class that holds it, or as it is if there is none."""
    return _padded(problem, _classes(problem, flow))


def for_a_loop(problem: Problem, flow: Flow) -> Problem:
    """The problem of a lone `solve`, which cannot know what follows it.

    It takes one of the two largest classes, so that a loop compiles least. That is only for L-BFGS,
    whose few gradients cost far less than a compilation, padded or not.
    """
    is_quick = isinstance(flow.direction, LBFGS)
    return _padded(problem, _classes(problem, flow)[-2:]) if is_quick else problem


def _padded(problem: Problem, classes: list[list[Shape]]) -> Problem:
    # A class has room for a large grid, and only a CPU skips the part that is padding.
    is_wanted = classes and blocks_fit_cache()
    if not is_wanted or padding.size_in_bytes(problem, classes[0]) > memory_limit() / 8:
        return problem
    return padding.padded_to(problem, classes[0])


def _classes(problem: Problem, flow: Flow | None = None) -> list[list[Shape]]:
    return problem.size_classes() if may_pad(problem, flow) else []


def may_pad(problem: Problem, flow: Flow | None = None) -> bool:
    """A user's own class always sees the true shapes, since its code may count on them."""
    if not problem.pads_with_zeros or holds_user_code((problem, flow)):
        return False
    return not (is_traced((problem, flow)) or is_sharded(problem))


def size_of(problem: Problem) -> Size:
    """Beyond the declared classes, each doubling of the orbitals' size is a class."""
    shapes = padding.shapes(problem)
    size: Any = shapes
    if may_pad(problem):
        size = -len(problem.size_classes()) or problem.initial_orbitals.size.bit_length()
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
