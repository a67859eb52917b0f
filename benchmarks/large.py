"""From disk to disk: time, peak memory and agreement, beside a run in memory. Linux only.

Run `python -m benchmarks.large`, which takes several minutes and 45 GB in the temporary
folder, or add `--small` for a quick look.
"""

import argparse
import math
import multiprocessing
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

import napari_ddm as ddm
from benchmarks.common import clean_image, memory_status, rounded, seconds
from benchmarks.tables import print_table, size

WHITE, BLACK = 10_000, 5_000
MODEL = ddm.ROF(0.1 * WHITE)


class Outcome(NamedTuple):
    seconds: float
    peak: float  # GB, of the whole process
    passes: int
    bound: float


def write_specimen(path: Path, shape: tuple[int, ...]) -> None:
    """One picture over and over, with fresh noise of a tenth of its range."""
    period = tuple(map(min, shape, (2048, 2048) if len(shape) == 2 else (64, 192, 192)))
    clean, random = clean_image(period) * WHITE + BLACK, np.random.default_rng(0)
    tags = {"shape": shape, "dtype": np.uint16, "photometric": "minisblack"}
    offset, _ = tifffile.imwrite(path, **tags, returnoffset=True)
    others = np.ix_(*(np.arange(n) % p for n, p in zip(shape[1:], period[1:], strict=True)))
    with path.open("r+b") as file:
        file.seek(offset)
        for index in range(shape[0]):
            noise = random.standard_normal(shape[1:], np.float32) * (0.1 * WHITE)
            file.write((clean[index % period[0]][others] + noise).clip(0).round().astype(np.uint16))


def _solve(source: Path, out: Path | None, memory: str | None) -> Outcome:
    image = ddm.open_image(source) if out else tifffile.imread(source)
    with tempfile.TemporaryDirectory() as folder:  # loads the code
        ddm.solve(np.ones((9,) * len(image.data.shape)), MODEL, out=Path(folder) / "warm.zarr")
    results, options = [], {"out": out, "memory": memory, "overwrite": True}
    # A run in memory is warm: the best of three, as pages that are new to the process are slow.
    taken = min(
        seconds(lambda: results.append(ddm.solve(image, MODEL, **options)))
        for _ in range(1 if memory else 3)
    )
    result = results[-1]
    assert result.converged
    if not out:
        np.save(source.with_suffix(".npy"), result.image)
    return Outcome(taken, memory_status("VmHWM") / 1e9, len(result.history), result.error_bound)


def solve(source: Path, out: Path | None = None, memory: str | None = None) -> Outcome:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_solve, source, out, memory).result()


def compare(
    folder: Path, large: tuple[int, ...], tenth: tuple[int, ...], budgets: list[str]
) -> Iterator[list[object]]:
    source, out = folder / "image.tif", folder / "result.ome.zarr"
    write_specimen(source, tenth)
    arrays, files, small = solve(source), solve(source, out), solve(source, out, budgets[1])
    difference = ddm.open_image(out).data - np.load(source.with_suffix(".npy"), mmap_mode="r")
    apart = math.sqrt((difference.astype(float) ** 2).mean().compute())
    print(f"RMS difference {apart:.3g}, within bounds of {arrays.bound:.3g} + {small.bound:.3g}")
    assert apart <= arrays.bound + small.bound
    shutil.rmtree(out)
    write_specimen(source, large)
    big = solve(source, out, budgets[0])
    shutil.rmtree(out)

    for shape, budget, run in zip((large, tenth), budgets, (big, small), strict=True):
        same_pixels = run.seconds * math.prod(tenth) / math.prod(shape)
        ratios = (f"{same_pixels / each.seconds:.1f}" for each in (arrays, files))
        yield [size(shape), budget, run.passes, rounded(run.seconds), *ratios, f"{run.peak:.2f} GB"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    flags = parser.parse_args()
    # The smaller image would fit in the larger one's budget, and so gets less.
    cases = [
        ((32768, 32768), (10362, 10362), ["2GB", "1GB"]),
        ((256, 2048, 2048), (256, 648, 648), ["2GB", "2GB"]),
    ]
    if flags.small:
        cases = [((949, 949), (300, 300), ["4MB", "1MB"])]
    with tempfile.TemporaryDirectory() as name:
        rows = [row for case in cases for row in compare(Path(name), *case)]
    header = ["Image", "`memory`", "Passes", "Seconds"]
    header += ["Time a pixel, in that of arrays in memory", "In that of files in memory", "Peak"]
    print_table("large images", header, rows)
