"""Which problems share a compiled program: a trade of padding against compilation.

Buckets outlive the call that made them, as their programs do. So later problems, of other molecules
too, need no compilation if they fit one, and can start before the rest have been built.
"""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gfjax._support.memory import GB, memory_limit
from gfjax.batch import padding
from gfjax.batch.padding import Shape
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.flow.scheme import Flow
from gfjax.manifold import Scalar
from gfjax.problem import Problem

# Past either of these, a problem loses more by padding than its own compilation costs.
MOST_BYTES = 0.4 * GB
_MOST_COEFFICIENTS = 200_000
# What padding may multiply a problem's work and its memory by, and amounts too small to matter
_WORK_FACTOR, _FREE_WORK = 2.2, 750
_MEMORY_FACTOR, _FREE_BYTES = 4, 0.1 * GB


class Job(NamedTuple):
    index: int  # type: ignore[assignment]
    problem: Problem
    flow: Flow
    tol: Scalar
    options: tuple[int, bool]

    @property
    def kind(self) -> Any:
        """Equal for jobs that differ only in what padding can reconcile."""
        structure = padding.structure((self.problem, self.flow))
        spin_axis = self.problem.initial_orbitals.ndim  # a second block would double the work
        fixed = padding.shapes((self.flow, getattr(self.problem, "functional", None)))
        return structure, spin_axis, fixed, padding.cell(self.problem), self.options

    @property
    def size(self) -> int:
        return padding.size_in_bytes(self.problem, padding.shapes(self.problem))


@dataclasses.dataclass
class Bucket:
    kind: Any
    shapes: list[Shape]
    _first_run: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    _is_compiled: bool = False

    def fill(self, problem: Problem) -> Problem:
        """The problem in this bucket's shapes, told to skip the grid blocks that are padding."""
        leaves = list(map(padding.padded, padding.arrays(problem), self.shapes))
        filled: Any = padding.with_arrays(problem, leaves)
        if (grid := getattr(problem, "quadrature", None)) is None:
            return filled
        used = jax.device_put(np.int32(len(grid.weights)))
        return dataclasses.replace(
            filled, quadrature=dataclasses.replace(filled.quadrature, used=used)
        )

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Hold other threads back during the first run, or each would compile for itself."""
        with contextlib.nullcontext() if self._is_compiled else self._first_run:
            yield
            self._is_compiled = True


_known: collections.deque[Bucket] = collections.deque(maxlen=256)


def in_buckets(jobs: Iterable[Job]) -> Iterator[tuple[Job, Bucket | None]]:
    """Each job with its bucket, or None if it runs as it is. The order may change."""
    held: list[Job] = []
    for job in jobs:
        if not _may_pad(job):
            yield job, None
        elif bucket := _tightest(job):
            yield job, bucket
        else:
            held.append(job)
            if sum(job.size for job in held) > memory_limit() / 4:
                yield from _in_new_buckets(held)
                held = []
    yield from _in_new_buckets(held)


def grouped(jobs: Iterable[Job]) -> list[list[Job]]:
    """Largest first, each job joins the first group in which no member is then padded too much."""
    groups: list[list[Job]] = []
    for job in sorted(jobs, key=lambda job: -_work(job.problem.initial_orbitals.shape)):
        for group in groups:
            if group[0].kind == job.kind:
                shapes = padding.common_shapes([other.problem for other in (*group, job)])
                if all(_is_worth_padding(other, shapes) for other in (*group, job)):
                    group.append(job)
                    break
        else:
            groups.append([job])
    return groups


def _in_new_buckets(jobs: list[Job]) -> Iterator[tuple[Job, Bucket | None]]:
    groups = grouped(jobs)
    for group in groups:
        _known.append(Bucket(group[0].kind, padding.common_shapes([job.problem for job in group])))
    # One of each group first, so that different programs compile side by side.
    for job in [group[0] for group in groups] + [job for group in groups for job in group[1:]]:
        yield job, _tightest(job)


def _may_pad(job: Job) -> bool:
    problem = job.problem
    if not isinstance(problem, KohnShamProblem) or padding.is_sharded(problem):
        return False
    return job.size <= MOST_BYTES and problem.initial_orbitals.size <= _MOST_COEFFICIENTS


def _tightest(job: Job) -> Bucket | None:
    kind, own = job.kind, padding.shapes(job.problem)

    def fits(bucket: Bucket) -> bool:
        pairs = zip(own, bucket.shapes, strict=True)
        return all(a <= b for x, y in pairs for a, b in zip(x, y, strict=True))

    usable = (b for b in list(_known) if b.kind == kind and fits(b))
    usable = (b for b in usable if _is_worth_padding(job, b.shapes))
    return min(usable, key=lambda b: _work(_orbital_shape(job, b.shapes)), default=None)


def _is_worth_padding(job: Job, shapes: list[Shape]) -> bool:
    room = min(MOST_BYTES, _MEMORY_FACTOR * job.size + _FREE_BYTES)
    most_work = max(_WORK_FACTOR * _work(job.problem.initial_orbitals.shape), _FREE_WORK)
    is_quick = _work(_orbital_shape(job, shapes)) <= most_work
    return is_quick and padding.size_in_bytes(job.problem, shapes) <= room


def _orbital_shape(job: Job, shapes: list[Shape]) -> Shape:
    return padding.with_arrays(job.problem, shapes).initial_orbitals  # type: ignore[return-value]


def _work(orbitals: Shape) -> int:
    """Per grid point. The offsets stand for the functional, and for slow small products."""
    return (orbitals[-2] + 16) * (orbitals[-1] + 4)
