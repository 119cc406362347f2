"""Threads for the work that NumPy and PySCF do while a problem is built.

The threads of OpenBLAS and of OpenMP spin while they wait, and so take the cores from each other
and from XLA. Plain threads that each run a serial piece do not.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
import threadpoolctl
from pyscf import lib

T = TypeVar("T")

_MOST_THREADS = 8  # of our own, since each needs memory to work in
_SERIAL, _WITHOUT_OPENMP = 64, 256  # up to so many basis functions

_cores: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)
_lock = threading.Lock()
_limits: list[Any] = []  # one for each build under way; the first restores what was there


@contextlib.contextmanager
def threads_for(functions: int, needs_openmp: bool) -> Iterator[None]:
    """Around the building of a problem with so many basis functions."""
    with _lock:
        _limits.append(None if _limits else _spinning_blas().limit(limits=1))
    token = _cores.set(lib.num_threads() if functions > _SERIAL else 1)
    try:
        with lib.with_omp_threads(None if needs_openmp or functions > _WITHOUT_OPENMP else 1):
            yield
    finally:
        _cores.reset(token)
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def thread_count() -> int:
    return min(_cores.get() or lib.num_threads(), _MOST_THREADS)


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """`map`. Any cores beyond one for each thread go to PySCF's OpenMP."""
    if (threads := min(thread_count(), len(items))) <= 1:
        yield from map(function, items)
        return
    share = (_cores.get() or lib.num_threads()) // threads
    with ThreadPoolExecutor(threads, initializer=lib.num_threads, initargs=(share,)) as pool:
        yield from pool.map(function, items)


def in_background(work: Callable[[], T]) -> Callable[[], T]:
    """Begin on another thread, if there is a core for one. Call the result to wait for it."""
    if thread_count() == 1:
        return work
    pool = ThreadPoolExecutor(1, initializer=lib.num_threads, initargs=(1,))
    future = pool.submit(contextvars.copy_context().run, work)
    pool.shutdown(wait=False)
    return future.result


@functools.cache
def _spinning_blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(threading_layer="pthreads")
