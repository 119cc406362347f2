"""Where the work is done: in this process, or on the workers of a Dask scheduler."""

import asyncio
import contextlib
import functools
import logging
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.sweeps.work import forget

# (function, items) -> each item with its result or its exception, as soon as it is known
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[Any, Any]]]


@contextlib.contextmanager
def workers(scheduler: str | None) -> Iterator[Map]:
    if scheduler is None:
        try:
            yield _map_here
        finally:
            forget()
    else:
        with _without_noise(), _connect(scheduler) as client:
            yield functools.partial(_map_on_cluster, client)


def _map_here(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    for item in items:
        try:
            result = function(item)
        except Exception as error:
            result = error.with_traceback(None)  # its frames would keep the arrays alive
        yield item, result


@contextlib.contextmanager
def _without_noise() -> Iterator[None]:
    """A client that is closed while it tries to reconnect logs a long and harmless traceback."""

    def matters(record: logging.LogRecord) -> bool:
        return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)

    logger = logging.getLogger("distributed.client")
    logger.addFilter(matters)
    try:
        yield
    finally:
        logger.removeFilter(matters)


def _connect(address: str) -> Any:
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"The scheduler is {address!r}; give its address, as tcp://HOST:PORT.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask; install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address.strip(), set_as_default=False)
    except (OSError, ValueError, OverflowError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"Cannot reach a Dask scheduler at {address[:80]!r} ({cause}); check the address."
        ) from None
    if not client.nthreads():
        message = "The scheduler has no workers yet, so the sweep waits for one."
        warnings.warn(message, GfjaxWarning, stacklevel=5)
    return client


def _map_on_cluster(
    client: Any, function: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[tuple[Any, Any]]:
    """Dask itself gives the work of a worker that dies to another."""
    from distributed import as_completed

    label = f"gfjax_{function.__name__}-{uuid.uuid4().hex}"
    # As a partial, an item is not searched for Dask's own tuples and keys.
    waiting = {
        client.submit(functools.partial(function, item), key=f"{label}-{n}", priority=-n): item
        for n, item in enumerate(items)
    }
    for future in as_completed(waiting, loop=client.loop):
        try:
            result = future.result()
        except Exception as error:
            if future.cancelled() or client.status != "running":
                raise InputError(
                    "The Dask scheduler was lost, or cancelled the work. What had finished is "
                    "saved; go on with --resume."
                ) from None
            result = error
        yield waiting.pop(future), result
        future.release()
