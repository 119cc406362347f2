"""A file's content in place of its path, for a worker that cannot see the disk."""

import dataclasses
import hashlib
import os
import re
from typing import Any

from gfjax._support.text import read_text

# PySCF's mark for a truncated basis, as in "my.nw@2s1p"
TRUNCATION = re.compile(r"@(\d+[a-z])+$", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class HeldFile:
    name: str  # the path as it was given
    text: str = dataclasses.field(repr=False)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    def __str__(self) -> str:
        return self.name


def is_file(name: str) -> bool:
    return os.path.isfile(os.path.expanduser(TRUNCATION.sub("", name)))


def looks_like_path(name: str) -> bool:
    """Whether a word that could also be the name of a basis or a potential is meant as a path."""
    return "\n" not in name and bool(re.search(r"^[./~]|\\|\.[A-Za-z]\w*$", name))


def held(value: Any) -> Any:
    """`value`, with a `HeldFile` for each path in it, its lists and its tables. Names stay."""
    if isinstance(value, dict):
        return {key: held(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(x, str | os.PathLike) for x in value):
        return [held(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return HeldFile(os.fspath(value), read_text(value))
    if isinstance(value, str) and (is_file(value) or looks_like_path(value)):
        return HeldFile(value, read_text(TRUNCATION.sub("", value)))
    return value
