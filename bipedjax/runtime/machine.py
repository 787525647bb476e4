"""What this machine lets a run use: cores, CPU time and memory, within any cgroup's limits."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from filelock import BaseFileLock, FileLock

WORKER_MEMORY = 0.8e9  # bytes that a worker holds with Digit's loop loaded
COMPILE_MEMORY = 2e9  # bytes more while that loop compiles, which one worker does for all

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A cgroup's limit, its use, and the part of that which the kernel can take back. Versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.high", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """How many processes can be kept busy. A container may see more cores than it has time on."""
    count = len(cores())
    for group in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # the other version's files, or "max"
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if quota > 0:
                    count = min(count, math.ceil(quota / period))
    return count


def free_memory() -> int:
    """Bytes that can still be taken without swapping or being killed."""
    free = psutil.virtual_memory().available
    for group in _cgroups("memory"):
        for limit, use, reclaimable in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                room = int((group / limit).read_text()) - int((group / use).read_text())
                free = min(free, room + _memory_statistic(group, reclaimable))
    return max(free, 0)


def workers_that_fit(running: int = 0) -> int:
    """How many workers the memory holds, counting those `running` already. At least one."""
    return max(1, running + math.floor((free_memory() - COMPILE_MEMORY) / WORKER_MEMORY))


def claim_core() -> tuple[int, BaseFileLock] | None:
    """A core that no worker of any run is pinned to, if there is one, and the lock that says so.

    The system frees the lock when its process ends, however it ends.
    """
    for core in cores() if hasattr(os, "sched_setaffinity") else []:
        path = Path(tempfile.gettempdir(), f"bipedjax-core-{core}.lock")
        lock = FileLock(path, mode=0o666, thread_local=False)
        with suppress(OSError):  # taken, or another user's file
            lock.acquire(blocking=False)
            return core, lock
    return None


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, since the limits of each apply."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            # A container may have its own group mounted as the root, under the host's name for it.
            root, group = _CGROUPS / (controllers and controller), Path(name.lstrip("/"))
            yield from (root / each for each in (group, *group.parents))


def _memory_statistic(group: Path, name: str) -> int:
    with suppress(OSError, KeyError):
        lines = (group / "memory.stat").read_text().splitlines()
        return int(dict(line.split() for line in lines)[name])
    return 0
