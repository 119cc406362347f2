"""How much memory a job may use, and the refusal of one that needs more."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from gfjax._support.errors import InputError

GB = 1e9
_LIMIT_VARIABLE = "GFJAX_MAX_MEMORY_GB"
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """Bytes: GFJAX_MAX_MEMORY_GB if set, else the least of the limits that this process has."""
    if setting := os.environ.get(_LIMIT_VARIABLE):
        try:
            gigabytes = float(setting)
        except ValueError:
            gigabytes = math.nan
        if not gigabytes > 0:
            raise InputError(f"{_LIMIT_VARIABLE} is {setting!r}; set it to a positive number.")
        return gigabytes * GB
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float(min([machine, *_cgroup_limits(), *_dask_limits()]))


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and of each above it, as a Slurm job's step lies within the job."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                yield int((_CGROUPS / controller / folder / name).read_text())


def _dask_limits() -> list[int]:
    """Of the Dask workers in this process, which are killed when they pass theirs."""
    worker = getattr(sys.modules.get("distributed.worker"), "Worker", None)
    alive = (w for w in list(getattr(worker, "_instances", ())) if w.status.name != "closed")
    return [limit for w in alive if (limit := w.memory_manager.memory_limit)]


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job of `needed` bytes before it allocates."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / GB:.3g} GB of memory, and the limit is "
            f"{limit / GB:.3g} GB. {remedy} ({_LIMIT_VARIABLE} sets the limit.)"
        )
