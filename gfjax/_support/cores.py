"""How many cores this process may use, and JAX's CPU devices for them. It imports no JAX."""

import contextlib
import math
import os
import sys
from pathlib import Path

_SETTING = "JAX_NUM_CPU_DEVICES"
_QUOTAS = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))  # cgroups 2 and 1


def usable_cores() -> int:
    """Those of its affinity mask, within a container's quota and `OMP_NUM_THREADS`."""
    has_mask = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1, asked_threads()]
    for names in _QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
            words = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names).split()
            quota, period = map(int, words)
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def asked_threads() -> int:
    """By `OMP_NUM_THREADS`; 0 if it is not set."""
    first = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def ask_for_cpu_devices() -> None:
    """One for each usable core, unless the user has chosen a number or JAX has started."""
    # A plus sign marks the value as ours, so that a child process decides again for itself.
    inherited = os.environ.pop(_SETTING) if os.environ.get(_SETTING, "")[:1] == "+" else "-1"
    if _SETTING in os.environ:
        return
    is_chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    count = -1 if is_chosen else usable_cores()
    if (jax := sys.modules.get("jax")) is None:
        os.environ.update({_SETTING: f"+{count}"} if count > 1 else {})
    elif jax.config.jax_num_cpu_devices in (-1, int(inherited)):
        with contextlib.suppress(RuntimeError):  # the devices exist already
            jax.config.update("jax_num_cpu_devices", count if count > 1 else -1)
