"""The CPUs and memory that this process may use, with the limits of containers and of ``ulimit``."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_NO_LIMIT = 1 << 60  # version 1 of control groups writes "no limit" as a huge number

# The limit, the usage, and the entry of memory.stat for file cache, in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: Path, after: str | None = None) -> int | None:
    """The first word of a file, or the word after a label, if it is a whole number."""
    words = _words(path)
    if after is not None:
        words = words[words.index(after) + 1 :] if after in words else []
    return int(words[0]) if words and words[0].isdecimal() else None


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders, version 1 or 2, whose limits bind this process."""
    for line in _words(_PROC / "self" / "cgroup"):
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (group, *group.parents))


def usable_cpus() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [count or 1]
    for group in _control_groups("cpu"):
        quota = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdecimal():
            allowed, period = map(int, quota)
            counts.append(math.ceil(allowed / period))
    return min(counts)


def free_host_bytes() -> int:
    if sys.platform == "win32":
        return _free_on_windows()
    kibibytes = _number(_PROC / "meminfo", "MemAvailable:")
    if kibibytes is None:  # not Linux: all of the memory is the best guess
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    free = kibibytes * 1024
    for group in _control_groups("memory"):
        for limit_file, usage_file, cache_label in _MEMORY_FILES:
            limit = _number(group / limit_file)
            if limit is not None and limit < _NO_LIMIT:
                reclaimable = _number(group / "memory.stat", cache_label) or 0
                used = _number(group / usage_file) or 0
                free = min(free, limit - used + reclaimable)
    return max(min(free, *_room_under_ulimits()), 0)


def _free_on_windows() -> int:
    """Return the memory that is available, both physically and under the limit on what is committed."""
    # MEMORYSTATUSEX: its own size and the load share the first field; then come pairs of total and available.
    status = (ctypes.c_uint64 * 8)(64)
    ctypes.CDLL("kernel32").GlobalMemoryStatusEx(status)
    return int(min(status[2], status[4]))


def _room_under_ulimits() -> Iterator[int]:
    """``ulimit -v`` and ``-d``, which batch schedulers set, count memory that is mapped but not used."""
    import resource

    for kind, label in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit, _ = resource.getrlimit(kind)
        mapped = 1024 * (_number(_PROC / "self" / "status", label) or 0)
        yield _NO_LIMIT if limit == resource.RLIM_INFINITY else limit - mapped
