"""How much memory a job may use, and the refusal of one that needs more."""

import math
import os
from pathlib import Path

from gfjax._support.errors import InputError

GB = 1e9
_LIMIT_VARIABLE = "GFJAX_MAX_MEMORY_GB"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Bytes: GFJAX_MAX_MEMORY_GB if set, else the machine's or the container's memory."""
    if setting := os.environ.get(_LIMIT_VARIABLE):
        try:
            gigabytes = float(setting)
        except ValueError:
            gigabytes = math.nan
        if not gigabytes > 0:
            raise InputError(f"{_LIMIT_VARIABLE} is {setting!r}; set it to a positive number.")
        return gigabytes * GB
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limits))


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job of `needed` bytes before it allocates."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / GB:.3g} GB of memory, and the limit is "
            f"{limit / GB:.3g} GB. {remedy} ({_LIMIT_VARIABLE} sets the limit.)"
        )
