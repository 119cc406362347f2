"""Calling another library's reader on a user's file."""

import contextlib
import importlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from gfjax._support.errors import InputError


def optional(module: str, kind: str) -> ModuleType:
    """A library of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {kind} needs {module}; run pip install 'gfjax[formats]', or convert the file "
            "to XYZ."
        ) from None


@contextlib.contextmanager
def private_copy(content: bytes, filename: str) -> Iterator[str]:
    """ASE would take "a@1" for an index, and its database readers write beside their file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, re.sub(r"[^\w.-]", "_", filename))
        copy.write_bytes(content)
        yield str(copy)


@contextlib.contextmanager
def reading(library: str, kind: str) -> Iterator[None]:
    """Turn any failure into an InputError.

    The library's warnings pass, since catching them would swap the filters of every thread.
    """
    try:
        yield
    except (InputError, Warning):  # a warning is raised only if the user's filters ask for that
        raise
    except Exception as error:  # readers fail in every way on a damaged file
        cause = re.sub(r"[^\s(]*[/\\]tmp\w+[/\\]", "", f"{type(error).__name__} {error}"[:1000])
        raise InputError(
            f"{library} cannot read this as {kind} ({' '.join(cause.split())[:120]}); mend it or "
            "convert it to XYZ."
        ) from None
