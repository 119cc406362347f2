"""The output folder of a run, a sweep or a training: who may use it, and what it keeps."""

import contextlib
import csv
import dataclasses
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.text import read_text
from gfjax._support.warn import warn
from gfjax.runs import storage

Output = str | os.PathLike[str] | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """The files that one kind of job keeps in its folder, as glob patterns."""

    job: str
    saved: tuple[str, ...]  # what `resume` goes on from
    derived: tuple[str, ...]  # what can be written again from those

    def holds(self, folder: Path) -> bool:
        """Whether there is a job of this kind to resume."""
        return bool(_matching(folder, self.saved))

    def checked(self, output: Output, resume: bool, overwrite: bool) -> Path | None:
        """Refuse a folder that the job cannot use or would destroy a result in. Makes none."""
        if resume and overwrite:
            raise InputError(
                f"--resume keeps the earlier {self.job} and --overwrite discards it; give one."
            )
        if output is None:
            if resume or overwrite:
                flag = "--resume" if resume else "--overwrite"
                raise InputError(f"{flag} needs the folder of the {self.job}; add --output DIR.")
            return None
        folder = Path(os.path.expanduser(output))
        for parent in {(folder / pattern).parent for pattern in self.saved}:
            storage.require_writable(parent)
        present = _matching(folder, self.saved + self.derived)
        if clashes := [path for path in present if path.is_dir()]:
            raise InputError(f"'{clashes[0]}' is a folder; choose another output folder.")
        if not present or overwrite or (resume and self.holds(folder)):
            return folder
        if self.holds(folder):
            raise InputError(
                f"'{folder}' already holds a {self.job}; continue it with --resume, discard it "
                "with --overwrite, or choose another folder."
            )
        raise InputError(
            f"'{folder}' already holds {present[0].name}, and no {self.job} to resume; replace it "
            "with --overwrite, or choose another folder."
        )

    @contextlib.contextmanager
    def opened(self, output: Output, resume: bool, overwrite: bool) -> Iterator[Path | None]:
        """The folder, checked, made and locked. With `overwrite`, the job replaces its files."""
        folder = self.checked(output, resume, overwrite)
        if folder is None:
            yield None
            return
        with storage.locked(folder):
            self.checked(folder, resume, overwrite)  # a rival may have just ended
            if resume and not self.holds(folder):
                message = f"'{folder}' holds no {self.job}, so this one starts from the beginning."
                warn(message)
            yield folder
            # Only now, since a job that is refused must leave the folder as it was.
            remove(folder, map(storage.partial_pattern, self.saved + self.derived))


def remove(folder: Path, patterns: Iterable[str]) -> None:
    """Hold the folder's lock."""
    try:
        for path in _matching(folder, patterns):
            path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot clear '{folder}' ({error.strerror}); choose another.") from None


def write_csv(path: Path, rows: Iterable[Iterable[Any]], **dialect: Any) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows(rows)
    with storage.atomic_write(path) as file:
        file.write(text.getvalue().encode())


def read_csv(path: Path, columns: Sequence[str], job: str) -> dict[str, np.ndarray]:
    """Columns of numbers from a file of `write_csv`, which must be whole."""
    if not os.path.isfile(path):
        raise InputError(
            f"'{path.parent}' holds no {path.name}; give the --output folder of a {job}."
        )
    text = read_text(path, max_bytes=2 * 10**9)
    try:
        names, *rows = filter(None, csv.reader(io.StringIO(text)))
        table = dict(zip(names, np.array(rows, float).T, strict=True))
        # A cut within the last number leaves a row that looks whole, but no line break.
        if text.endswith("\n") and np.all(np.diff(table[names[0]]) > 0):
            return {name: table[name] for name in columns}
    except (KeyError, ValueError, csv.Error):
        pass
    raise cut_short(path, job)


def is_written_after(path: Path, checkpoint: Path) -> bool:
    """If so, the file must be as long as the checkpoint says. A job under way writes it second."""
    return checkpoint.is_file() and checkpoint.stat().st_mtime <= path.stat().st_mtime


def cut_short(path: Path, job: str) -> InputError:
    return InputError(f"'{path}' is damaged or cut short; resuming the {job} writes it again.")


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    found = (folder.glob(p) if set(p) & set("*[") else [folder / p] for p in patterns)
    return [path for paths in found for path in paths if os.path.lexists(path)]
