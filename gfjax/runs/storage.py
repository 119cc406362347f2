"""Stored data: written atomically, marked with a kind and a version, and never pickled."""

import contextlib
import fcntl
import functools
import importlib.metadata
import json
import math
import os
import platform
import tempfile
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

import gfjax
from gfjax._support.errors import InputError
from gfjax._support.warn import warn

_HEADER = "header.json"


class Format(NamedTuple):
    """A kind of file, and the newest version of it: the one that is written."""

    kind: str
    version: int

    def stamp(self, content: Mapping[str, Any]) -> dict[str, Any]:
        return {"format": f"gfjax {self.kind}", "format_version": self.version, **content}

    def checked(self, content: Any, path: Path) -> dict[str, Any]:
        if not isinstance(content, dict) or content.get("format") != f"gfjax {self.kind}":
            raise InputError(f"'{path}' is not a gfjax {self.kind}; check the path.")
        version = content.get("format_version")
        if type(version) is not int or version < 1:
            raise self.damaged(path, "it has no format version")
        if version > self.version:
            raise InputError(
                f"'{path}' is a {self.kind} of format {version}, newer than the format "
                f"{self.version} that this gfjax reads; upgrade gfjax."
            )
        return content

    def damaged(self, path: Path, cause: object) -> InputError:
        cause = " ".join(str(cause).split())[:100]
        return InputError(
            f"The {self.kind} '{path}' is damaged ({cause}); restore a copy, or move it away."
        )


def write_arrays(
    path: Path, form: Format, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """An npz file of named arrays, with a JSON header among them."""
    header = {**header, "array_count": len(arrays)}  # zip's table of contents has no checksum
    text = np.frombuffer(to_json(form.stamp(header)).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **{_HEADER: text, **arrays})


def read_arrays(path: Path, form: Format) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Zip's checksums show any damage."""
    with _reading(path, form) as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if _HEADER not in archive:
            raise form.damaged(path, "it has no header")
        header = form.checked(json.loads(archive[_HEADER].tobytes()), path)
        # NumPy may stop short of a member's end, where the checksum is compared.
        if broken := zipfile.ZipFile(file).testzip():
            raise form.damaged(path, f"{broken} fails its checksum")
        arrays = {name: archive[name] for name in archive if name != _HEADER}
        if header.get("array_count", len(arrays)) != len(arrays):
            raise form.damaged(path, "arrays are missing")
        return header, arrays


def peek_header(path: Path) -> dict[str, Any]:
    """The header alone and unchecked, or nothing if it cannot be read."""
    with contextlib.suppress(Exception), np.load(path, allow_pickle=False) as archive:
        return dict(json.loads(archive[_HEADER].tobytes()))
    return {}


def write_json(path: Path, form: Format, content: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(f"{to_json(form.stamp(content), indent=2)}\n".encode())


def read_json(path: Path, form: Format) -> dict[str, Any]:
    with _reading(path, form) as file:
        return form.checked(json.load(file), path)


def to_json(content: Any, indent: int | None = None) -> str:
    return json.dumps(plain(content), indent=indent, allow_nan=False)


def plain(value: Any) -> Any:
    """Strict JSON values: arrays become lists, and NaN and infinity become None."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@functools.cache
def package_versions() -> dict[str, str]:
    versions = {"gfjax": gfjax.__version__, "python": platform.python_version()}
    for name in ("jax", "jaxlib", "equinox", "numpy", "pyscf", "ase"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Whenever the process dies, `path` holds all of the old content or all of the new."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def partial_pattern(pattern: str) -> str:
    """What killed writers of the files that match a glob pattern leave behind."""
    return str(Path(pattern).with_name(f".{Path(pattern).name}.*.partial"))


def require_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, without making it."""
    try:
        existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not existing.is_dir():
            raise InputError(f"'{existing}' is not a folder; choose another place for the output.")
        tempfile.TemporaryFile(dir=existing).close()
        folder.exists()  # fails for a name that is too long
    except OSError as error:
        raise _unwritable(folder, error) from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out of it. The lock dies with its process.

    A job that writes nothing leaves nothing: no lock file, and no folder that was not there.
    """
    path = folder / ".lock"
    made = [place for place in (path, folder, *folder.parents) if not os.path.lexists(place)]
    make_folder(folder)
    lock = _acquire(path)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # the first folder that holds anything ends this
            for place in made:
                (os.unlink if place == path else os.rmdir)(place)
        os.close(lock)


def _acquire(path: Path) -> int:
    try:
        lock = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise _unwritable(path.parent, error) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(lock), os.stat(path)):  # or its last holder has removed it
            return lock
    except (BlockingIOError, FileNotFoundError):
        pass
    except OSError:
        warn(f"The file system of '{path.parent}' has no locks; start only one run in it.")
        return lock
    os.close(lock)
    raise InputError(
        f"Another run is using '{path.parent}'; wait for it, or choose another folder."
    )


@contextlib.contextmanager
def _reading(path: Path, form: Format) -> Iterator[BinaryIO]:
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(
            f"Cannot read the {form.kind} '{path}' ({error.strerror}); check the path."
        ) from None
    with file:
        try:
            yield file
        except InputError:
            raise
        except Exception as error:  # zip, zlib, NumPy and JSON each have errors of their own
            raise form.damaged(path, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    cause = error.strerror or error
    return InputError(f"Cannot write to '{path}' ({cause}); choose another place for the output.")
