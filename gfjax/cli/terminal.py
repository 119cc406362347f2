"""Errors and warnings, one line each on standard error."""

import contextlib
import sys
import warnings
from collections.abc import Iterator

from gfjax._support.errors import GfjaxWarning


def say(message: str) -> None:
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    print(f"gfjax: {line}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def tidy_warnings() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", GfjaxWarning)
        warnings.showwarning = show
        yield
