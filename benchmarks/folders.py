"""A recipe on folders of small files: its time, its memory, and a second run with nothing to do.

Run `python -m benchmarks.folders`, which takes several minutes, or add `--small` for a quick look.
Each run is the whole command, in a process of its own. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.common import seconds
from benchmarks.specimens import touching_nuclei
from benchmarks.tables import print_table
from napari_ddm.io.editions import Stamps, edition_of_pixels
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.source import Source

RECIPE = "[objects]\n"
SHAPE = 128, 128


def timed_run(folder: Path) -> tuple[float, float, float]:
    """The command's seconds on the clock and on the processor, and its peak MB."""
    command = [sys.executable, "-m", "napari_ddm", "run", "r.txt", "in", "out", "--quiet"]
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, process.returncode
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


def measure(count: int) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").mkdir()
        (folder / "r.txt").write_text(RECIPE)
        for seed in range(count):
            tifffile.imwrite(folder / f"in/{seed}.tif", touching_nuclei(SHAPE, seed=seed)[0])
        (first, busy, peak), (again, *_) = timed_run(folder), timed_run(folder)
    return [f"{count:,}", f"{first:.1f}", f"{busy:.1f}", f"{peak:.0f}", f"{again:.1f}"]


def check_seconds(planes: int, chunks: int) -> list[list[str]]:
    """The time to tell whether a huge input has changed: in one sparse file, and in many files."""
    with tempfile.TemporaryDirectory() as name:
        path, group = Path(name, "huge.npy"), Path(name, "huge.zarr")
        np.lib.format.open_memmap(path, "w+", np.uint8, (planes, 2**15, 2**15))
        source = Source(ImageFile(path).open())
        first = seconds(lambda: edition_of_pixels(source, None, lambda: None))
        for number in range(chunks):
            (group / str(number // 1000)).mkdir(parents=True, exist_ok=True)
            (group / str(number // 1000) / str(number)).touch()
        listing = seconds(lambda: Stamps.of([group]))
    return [
        [f"Sampling one file of {planes * 2**30 / 1e12:.2g} TB", f"{first:.2f}"],
        [f"Listing a zarr of {chunks:,} files", f"{listing:.2f}"],
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    is_small = parser.parse_args().small
    counts = (2, 4) if is_small else (200, 2000)
    measure(1)  # so that no run compiles
    header = (
        "Files",
        "Seconds",
        "Seconds of processor time",
        "Peak MB",
        "Seconds with nothing to do",
    )
    print_table(None, header, [measure(count) for count in counts])
    checks = check_seconds(*(8, 1000) if is_small else (1000, 100_000))
    print_table(None, ("Check", "Seconds"), checks)
