"""Counts the cores that this process may use, which on a cluster are fewer than the machine has."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def count_usable_cores() -> int:
    """Return the lowest of the CPU affinity, Slurm's allocation and the cgroups' quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    limits = [cores or 1, int(allocated) if allocated.isdecimal() else 0, *_read_quotas()]
    return min(limit for limit in limits if limit > 0)


def _read_quotas() -> Iterator[int]:
    """Yield each quota that binds this process, in cores, rounded up. Version 1's "none" is 0."""
    for folder in _list_cgroups():
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # version 2's "none" is the word max
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                yield math.ceil(int(quota) / int(period))


def _list_cgroups() -> Iterator[Path]:
    """Yield the folders of this process's CPU cgroups, and of all their parents.

    A container may see its own cgroup as the root, under a name that only the host knows.
    """
    with contextlib.suppress(OSError):  # only Linux has cgroups
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_CGROUP_ROOT / controllers / path for path in (own, *own.parents))
