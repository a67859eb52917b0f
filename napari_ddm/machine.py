"""The cores and the memory that this process may use.

Containers and SLURM jobs have limits that the machine's own figures do not show. They are read
from Linux's control groups, of either version, and from SLURM's variables, since not every site
enforces what a job was given. Ray's nodes are sent this file alone, so it imports none of ours.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_NO_LIMIT_HERE = (OSError, ValueError, KeyError)  # no such file, or it says "max"


def usable_cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([own or 1, *_cpu_quotas(), *_slurm_number("CPUS_ON_NODE")])


def free_local_memory() -> int:
    """Free bytes of memory, not counting swap, which is slower than a planned use of the disk."""
    limits = psutil.virtual_memory().available, *_memory_left(), *_slurm_memory_left()
    return max(min(limits), 0)


def usable_memory(budget: int | None) -> int:
    free = free_local_memory()
    return min(free, budget or free)


def memory_kills() -> int:
    """How many processes Linux has ended for want of memory, in this job or on this machine."""
    files = (
        group / ("memory.events" if version == 2 else "memory.oom_control")
        for group, version in _control_groups("memory")
    )
    for path in (*files, Path("/proc/vmstat")):
        with contextlib.suppress(*_NO_LIMIT_HERE):
            return int(dict(map(str.split, _read(path).splitlines()))["oom_kill"])
    return 0


def _slurm_number(name: str) -> Iterator[int]:
    if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() and int(text):
        yield int(text)


def _slurm_memory_left() -> Iterator[int]:
    """Bytes left of what SLURM has given the job on this node, less what this process holds."""
    cores = next(_slurm_number("CPUS_ON_NODE"), 1)
    for_cores = (cores * each for each in _slurm_number("MEM_PER_CPU"))
    for mebibytes in (*_slurm_number("MEM_PER_NODE"), *for_cores):
        yield mebibytes * 2**20 - psutil.Process().memory_info().rss


def _cpu_quotas() -> Iterator[int]:
    for group, version in _control_groups("cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(*_NO_LIMIT_HERE):
            quota, period = map(int, " ".join(_read(group / name) for name in names).split())
            if quota > 0:
                yield math.ceil(quota / period)


def _memory_left() -> Iterator[int]:
    """Bytes left under each cgroup's memory limit. Cached files count as free: they give way."""
    for group, version in _control_groups("memory"):
        names = ["memory.max", "memory.high"] if version == 2 else ["memory.limit_in_bytes"]
        for name in names:
            with contextlib.suppress(*_NO_LIMIT_HERE):
                limit = int(_read(group / name))
                stat = dict(map(str.split, _read(group / "memory.stat").splitlines()))
                limit = min(limit, int(stat.get("hierarchical_memory_limit", limit)))
                shared = int(stat.get("shmem" if version == 2 else "total_shmem", 0))
                yield limit - int(stat["anon" if version == 2 else "total_rss"]) - shared


def _control_groups(controller: str) -> Iterator[tuple[Path, int]]:
    """The cgroup folders of this process and their ancestors, each with its cgroup version.

    A container sees its own group as the root, whatever path it is told.
    """
    with contextlib.suppress(OSError, ValueError):
        for line in _read(_MEMBERSHIP).splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, own = _GROUPS / controllers, Path(path.lstrip("/"))
                yield from ((root / each, 1 if controllers else 2) for each in (own, *own.parents))


def _read(path: Path) -> str:
    return path.read_text("utf-8")
