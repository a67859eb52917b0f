"""What this computer has to offer."""

import os

import psutil


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_local_memory() -> int:
    return psutil.virtual_memory().available + psutil.swap_memory().free
