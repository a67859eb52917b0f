"""Processes that run this checkout's code or an earlier commit's, and time it."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASED = "dc2e9a3"
# It runs beside either version's sources, so it imports nothing of the benchmarks.
_TIMER = """
import sys, time, warnings
import numpy as np
import napari_ddm as ddm
warnings.simplefilter("ignore")
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""


def checked_out(commit: str, folder: Path) -> Path:
    """A copy of a commit's files in a folder."""
    (sources := folder / commit).mkdir()
    subprocess.run(["git", "archive", "-o", sources / "all.tar", commit], cwd=ROOT, check=True)
    subprocess.run(["tar", "xf", "all.tar"], cwd=sources, check=True)
    return sources


@contextlib.contextmanager
def timer(sources: Path, folder: Path, **settings: str) -> Iterator[Callable[[str], float]]:
    """A new process in `folder`, as a function that runs a line of Python and gives its seconds."""
    paths = os.pathsep.join(map(str, (sources, sources / "src_kernels")))
    with subprocess.Popen(
        [sys.executable, "-c", _TIMER],
        cwd=folder,
        env={**os.environ, **settings, "PYTHONPATH": paths},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def seconds(line: str) -> float:
            print(line, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds
