"""Where the work is done: in this process, or on the workers of a Dask scheduler."""

import collections
import contextlib
import functools
import queue
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from gfjax._support.errors import InputError
from gfjax._support.memory import GB
from gfjax._support.warn import warn
from gfjax.sweeps.work import forget

_POLL_SECONDS = 2.0
_MOST_BYTES_SENT = 0.5 * GB  # of unfinished work, which the scheduler keeps in memory
_LOST = (
    "The Dask scheduler was lost, or cancelled the work. What had finished is saved; go on with "
    "--resume."
)
_KILLED = "The task killed every worker that it ran on; give the workers more memory."

Function = Callable[[Any], Any]
Split = Callable[[Any], list[Any]]
Results = Iterator[tuple[Any, Any]]


class Map(Protocol):
    def __call__(self, function: Function, items: Iterable[Any], split: Split = ...) -> Results:
        """Each item with its result or its exception, as soon as it is known.

        An item that raises gives way to its parts, if `split` finds any.
        """


@contextlib.contextmanager
def workers(scheduler: str | None) -> Iterator[Map]:
    if scheduler is None:
        try:
            yield _map_here
        finally:
            forget()
    else:
        with _connect(scheduler) as client:
            yield _Cluster(client)


def require_sendable(value: Any) -> None:
    from gfjax.sweeps.parcels import packed

    packed(value, "")


def _whole(_item: Any) -> list[Any]:
    return []


def _map_here(function: Function, items: Iterable[Any], split: Split = _whole) -> Results:
    for item in items:
        try:
            result = function(item)
        except Exception as error:
            result = error.with_traceback(None)  # its frames would keep the arrays alive
        if isinstance(result, Exception) and (parts := split(item)):
            yield from _map_here(function, parts, split)
        else:
            yield item, result


class _Cluster:
    def __init__(self, client: Any) -> None:
        self.client, self.name, self.is_deserted = client, uuid.uuid4().hex, False

    def __call__(self, function: Function, items: Iterable[Any], split: Split = _whole) -> Results:
        """Dask gives a dead worker's tasks to another, and in the end blames all that it held.

        So each of those is tried once more while nothing else runs, and only then has failed.
        """
        from distributed import KilledWorker

        todo, suspects = collections.deque(items), []
        for item, result in self._results(function, todo):
            parts = split(item) if isinstance(result, Exception) else []
            if isinstance(result, KilledWorker):
                suspects += parts or [item]
            elif parts:
                todo += parts
            else:
                yield item, result
        for suspect in suspects:
            for item, result in self._results(function, collections.deque([suspect])):
                yield item, RuntimeError(_KILLED) if isinstance(result, KilledWorker) else result

    def _results(self, function: Function, todo: collections.deque[Any]) -> Results:
        from gfjax.sweeps.parcels import call, packed

        label, sent, size = f"gfjax_{function.__name__}-{uuid.uuid4().hex}", 0, 0
        waiting: dict[Any, tuple[Any, int]] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        while todo or waiting:
            while todo and (size < _MOST_BYTES_SENT or len(waiting) <= self._threads()):
                parcel = packed((function, item := todo.popleft()), self.name)
                # As a partial, it is not searched for Dask's own tuples and keys.
                task = functools.partial(call, parcel)
                future = self.client.submit(task, key=f"{label}-{sent}", priority=-sent)
                future.add_done_callback(done.put)
                waiting[future], sent, size = (item, len(parcel)), sent + 1, size + len(parcel)
            future = self._next(done)
            item, freed = waiting.pop(future)
            size -= freed
            try:
                result = future.result()
            except Exception as error:
                if future.cancelled() or self.client.status != "running":
                    raise InputError(_LOST) from None
                result = error
            future.release()
            yield item, result

    def _next(self, done: "queue.SimpleQueue[Any]") -> Any:
        """The next future to end. Workers may be absent at the start, or leave at any time."""
        while True:
            with contextlib.suppress(queue.Empty):
                return done.get(timeout=_POLL_SECONDS)
            was_deserted, self.is_deserted = self.is_deserted, not self._threads()
            if self.is_deserted and not was_deserted:
                message = "The scheduler has no workers, so the sweep waits for one to join."
                warn(message)

    def _threads(self) -> int:
        try:
            return sum(self.client.nthreads().values())
        except Exception:  # each stage of a lost connection has an error of its own
            raise InputError(_LOST) from None


def _connect(address: str) -> Any:
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"The scheduler is {address!r}; give its address, as tcp://HOST:PORT.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask; install it with: pip install 'dask[distributed]'"
        ) from None

    class Impatient(Client):
        async def _reconnect(self) -> None:
            """The work is lost anyway, and Dask logs a traceback if closed while it tries."""
            self.scheduler_comm = None
            for future in self.futures.values():
                future.cancel()

    try:
        client = Impatient(address.strip(), set_as_default=False)
    except (OSError, ValueError, OverflowError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"Cannot reach a Dask scheduler at {address[:80]!r} ({cause}); check the address."
        ) from None
    return client
