"""Ctrl-C and SIGTERM, for jobs that save their work before they stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Interrupted(KeyboardInterrupt):
    """A signal stopped the job, after its work was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@contextlib.contextmanager
def caught_signals(stop_with: str | None = None) -> Iterator[list[int]]:
    """Note signals in a list, for a loop to act on. A second Ctrl-C acts at once.

    With the message `stop_with`, the first signal raises `Interrupted` wherever the job is.
    """
    received: list[int] = []

    def handle(number: int, _frame: object) -> None:
        if stop_with is not None:
            raise Interrupted(stop_with, number)
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt
        received.append(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
