"""Calling another library's reader on a user's file."""

import contextlib
import importlib
import io
import re
import tempfile
import warnings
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
def reading(library: str, kind: str) -> Iterator[list[str]]:
    """Turn any failure into an InputError. On leaving, the list holds the library's warnings."""
    notes: list[str] = []
    try:
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stdout(io.StringIO()),
        ):
            warnings.simplefilter("always", UserWarning)
            yield notes
    except InputError:
        raise
    except Exception as error:  # readers fail in every way on a damaged file
        cause = re.sub(r"[^\s(]*[/\\]tmp\w+[/\\]", "", f"{type(error).__name__} {error}"[:1000])
        raise InputError(
            f"{library} cannot read this as {kind} ({' '.join(cause.split())[:120]}); mend it or "
            "convert it to XYZ."
        ) from None
    texts = {" ".join(str(w.message).split()) for w in caught if w.category is UserWarning}
    notes += [f"{library} warns: {text[:200]}" for text in sorted(texts)]
