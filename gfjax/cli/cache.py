"""JAX's persistent compilation cache, for the length of a command."""

import contextlib
import functools
import grp
import os
import pwd
import re
import stat
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gfjax._support.warn import warn

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """JAX's own environment variables win. A cache that cannot be used only costs time."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    folder = _usable_folder()
    wanted = {
        "jax_compilation_cache_dir": folder,
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    previous = {name: getattr(jax.config, name) for name in wanted}
    for name, value in wanted.items():
        if name == "jax_compilation_cache_dir" or name.upper() not in os.environ:
            jax.config.update(name, value)
    reset_cache()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _FAULT.pattern)
            warnings.showwarning = functools.partial(_show_or_mend, warnings.showwarning, folder)
            yield
    finally:
        for name, value in previous.items():
            jax.config.update(name, value)
        reset_cache()


def _show_or_mend(show: Callable[..., None], folder: str | None, message: Any, *rest: Any) -> None:
    """JAX never writes over an entry, and names only the program whose entry it could not read."""
    found = _FAULT.match(str(message))
    if found is None:
        show(message, *rest)
    elif found[1] == "reading" and folder is not None:
        for entry in Path(folder).glob(f"{found[2]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()


def _usable_folder() -> str | None:
    """The cache holds code that will be run, so no one else may be able to write to it."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen is not None and (not chosen or "://" in chosen):  # a bucket has its own access rules
        return chosen or None
    try:
        home = os.environ.get("XDG_CACHE_HOME", "")
        default = (Path(home) if os.path.isabs(home) else Path("~/.cache")) / "gfjax"
        folder = Path(chosen or default).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()  # so that no link can be turned elsewhere later
        exposed = _exposed_part(folder)
    except (OSError, RuntimeError):
        return None
    if exposed is not None:
        message = (
            f"The compilation cache is off, because other users can write to '{exposed}'. Make "
            "that private and empty the cache, or set JAX_COMPILATION_CACHE_DIR to another folder."
        )
        warn(message)
        return None
    return str(folder)


def _exposed_part(folder: Path) -> Path | None:
    """The folder itself, one above it, or an entry, if someone else could change it."""
    is_closed = not folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for path in (folder, *folder.parents, *folder.iterdir()):
        try:
            status = path.stat()
        except FileNotFoundError:  # another command has just removed it
            continue
        mode = status.st_mode
        is_shared = mode & (stat.S_IWOTH | stat.S_IWGRP)
        if is_shared == stat.S_IWGRP and path in folder.parents and _is_ours(status.st_gid):
            is_shared = 0
        # In a sticky folder such as /tmp, others cannot replace what is ours.
        is_guarded = mode & stat.S_ISVTX if path in folder.parents else is_closed and path != folder
        if status.st_uid not in (0, os.geteuid()) or (is_shared and not is_guarded):
            return path
    return None


def _is_ours(group: int) -> bool:
    """Whether this is the group of one member that many systems give each user."""
    with contextlib.suppress(KeyError):
        user, found = pwd.getpwuid(os.geteuid()).pw_name, grp.getgrgid(group)
        return found.gr_name == user and set(found.gr_mem) <= {user}
    return False
