"""A large file of each lazy kind: what opening it reads, a run's memory, and refusing it when cut.

Run `python -m benchmarks.formats`, which takes a few minutes and 7 GB in the temporary folder, or
add `--small` for a quick look. Linux only.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import napari_ddm as ddm
from benchmarks.common import memory_status, seconds
from benchmarks.tables import print_table
from tests.io.instruments import WRITERS


def measure(path: Path, small: Path, memory: str) -> list[str]:
    """In a process of its own. `small` loads the libraries and the kernels first."""
    warnings.simplefilter("ignore")
    options = {"memory": memory, "tol": 0, "max_iter": 2}
    ddm.solve(ddm.open_image(small), ddm.ROF(9), out=small.with_name("warm.zarr"), **options)
    base, before = memory_status("VmRSS"), psutil.Process().io_counters().read_chars
    opening = seconds(lambda: ddm.open_image(path))
    read = psutil.Process().io_counters().read_chars - before
    ddm.solve(ddm.open_image(path), ddm.ROF(9), out=path.with_name("out.zarr"), **options)
    peak = memory_status("VmHWM") - base
    return [f"{opening:.3f}", f"{read / 1e6:.2f}", f"{peak / 1e6:.0f}"]


def when_cut(path: Path) -> str:
    files = [path] if path.is_file() and path.suffix != ".oif" else path.parent.rglob("*.tif")
    largest = max(files, key=lambda each: each.stat().st_size)
    os.truncate(largest, largest.stat().st_size // 2)
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as said:
            ddm.open_image(path)
        outcome = "Opens" + " with a warning" * bool(said)
    except ValueError as error:
        outcome = "Refused" + " by name" * (path.name in str(error))
    return f"{outcome}, in {time.perf_counter() - start:.2f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("names", nargs="*", help=f"Some of {', '.join(WRITERS)}.")
    flags = parser.parse_args()
    shape, memory = ((2, 4, 64, 64), "50MB") if flags.small else ((2, 32, 2048, 2048), "250MB")
    plane = np.random.default_rng(0).integers(100, 200, shape[2:], np.uint16)
    pixels = np.broadcast_to(plane, shape)
    print(f"{'×'.join(map(str, shape))} uint16, {pixels.nbytes / 1e6:.0f} MB, with memory={memory}")
    rows = []
    for name in flags.names or (["a.nd2", "a.ims"] if flags.small else WRITERS):
        with tempfile.TemporaryDirectory() as big, tempfile.TemporaryDirectory() as little:
            path = WRITERS[name](Path(big, name), pixels)
            small = WRITERS[name](Path(little, name), pixels[:, :4, :32, :32])
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                outcome = process.submit(measure, path, small, memory).result()
            rows.append([name, *outcome, when_cut(path)])
    header = "File", "Seconds to open", "MB read then", "MB that a run adds", "Cut in half"
    print_table(None, header, rows)
