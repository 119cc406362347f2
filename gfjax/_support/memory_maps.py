"""Drop compiled programs before they use up the memory maps that Linux allows a process.

A solve for a CPU takes some hundreds, and JAX keeps every program. At the limit, usually
65,530, the compiler ends the process. A long sweep or notebook gets there.
"""

import gc
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_kept = 0  # the maps that the latest clearing left


def make_room_for_programs() -> None:
    """Clear JAX's caches once half of the room is gone. Programs in use are compiled again."""
    global _kept
    try:
        if 2 * _count() > _kept + int(_LIMIT.read_text()):
            jax.clear_caches()
            gc.collect()
            _kept = _count()
    except OSError:  # not Linux
        pass


def _count() -> int:
    return _MAPS.read_bytes().count(b"\n")
