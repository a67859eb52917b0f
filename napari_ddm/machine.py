"""What this computer has to offer."""

import contextlib
import os
from pathlib import Path

import psutil


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_local_memory() -> int:
    """Without swap, which is slower than working from disk on purpose."""
    return min([psutil.virtual_memory().available, *_room_in_control_groups()])


def usable_memory(budget: int | None) -> int:
    free = free_local_memory()
    return min(free, budget or free)


def _room_in_control_groups() -> list[int]:
    """Containers and SLURM jobs have limits that the machine's figures do not show."""
    rooms = []
    with contextlib.suppress(OSError, IndexError):
        own = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for group in (Path("/sys/fs/cgroup") / each for each in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError, KeyError):  # no limit here
                used = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                rooms.append(int((group / "memory.max").read_text()) - int(used["anon"]))
    return rooms
