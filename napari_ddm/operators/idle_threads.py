"""Splitting one tile's work among the threads that have no tile.

A backend says how many threads a task may use through `scipy.fft.set_workers`, which the Fourier
transforms heed by themselves. `in_parts` gives the rest of a step the same threads.
"""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from scipy import fft

_LEAST_PIXELS = 2**15  # of a part; a smaller one takes less time than handing it over


def in_parts(task: Callable[[int, int], object], count: int, pixels: int) -> None:
    """Call `task(start, stop)` on chunks of `range(count)`, in parallel threads."""
    if (parts := min(fft.get_workers(), count, pixels // _LEAST_PIXELS)) <= 1:
        task(0, count)
        return
    ranges = itertools.pairwise(count * n // parts for n in range(parts + 1))
    at_once([functools.partial(task, *each) for each in ranges])


def at_once(tasks: Sequence[Callable[[], object]]) -> None:
    """Call each task on a thread of its own, the first on this one."""
    helping = [_pool(os.getpid()).submit(task) for task in tasks[1:]]
    try:
        with fft.set_workers(1):
            tasks[0]()
    finally:
        wait(helping)
    for each in helping:
        each.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The helper threads of one process. A forked process inherits none, so it needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ddm-helper")
