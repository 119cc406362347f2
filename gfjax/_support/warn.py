"""Giving and collecting gfjax's warnings without touching Python's warning filters.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave every warning switched off. A context variable belongs to one thread.
"""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

from gfjax._support.errors import GfjaxWarning

_collectors: contextvars.ContextVar[tuple[tuple[type[GfjaxWarning], list[str]], ...]] = (
    contextvars.ContextVar("warning_collectors", default=())
)


def warn(message: str, category: type[GfjaxWarning] = GfjaxWarning) -> None:
    """Warn at the line that called gfjax, unless `collected_warnings` takes the message."""
    for wanted, messages in reversed(_collectors.get()):
        if issubclass(category, wanted):
            messages.append(message)
            return
    warnings.warn(message, category, stacklevel=_callers_level())


@contextlib.contextmanager
def collected_warnings(category: type[GfjaxWarning] = GfjaxWarning) -> Iterator[list[str]]:
    """Inside, this thread's warnings of the category go to the list, and are not shown."""
    messages: list[str] = []
    token = _collectors.set((*_collectors.get(), (category, messages)))
    try:
        yield messages
    finally:
        _collectors.reset(token)


def _callers_level() -> int:
    """The `stacklevel`, seen from `warn`, of the code that called gfjax."""
    frame, packages = inspect.currentframe(), []
    while frame is not None:
        packages.append(str(frame.f_globals.get("__name__")).partition(".")[0])
        frame = frame.f_back
    level = len(packages) - packages[::-1].index("gfjax")
    while packages[level : level + 1] == ["equinox"]:  # it calls a module's __init__ and methods
        level += 1
    return level
