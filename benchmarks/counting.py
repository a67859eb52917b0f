"""Counting and measuring: time beside scikit-image, and memory from file to file. Linux only.

Run `python -m benchmarks.counting`, which takes three minutes and 5 GB in the temporary folder,
or add `--small` for a quick look.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from skimage import measure

import napari_ddm as ddm
from benchmarks.common import memory_status, rounded, seconds
from benchmarks.segmentation import otsu_and_watershed
from benchmarks.specimens import touching_nuclei
from benchmarks.tables import print_table, size

DIAMETER = 24
_SHAPE = "axis_major_length", "axis_minor_length", "solidity"


def with_scikit_image(image: np.ndarray) -> dict[str, np.ndarray]:
    properties = "label", "centroid", "area", "intensity_mean", "bbox"
    return measure.regionprops_table(otsu_and_watershed(image, DIAMETER), image, properties)


def with_regionprops(labels: np.ndarray, image: np.ndarray, shape: tuple = _SHAPE) -> dict:
    intensities = (f"intensity_{each}" for each in ("mean", "min", "max", "std"))
    properties = "label", "centroid", "area", "bbox", *intensities, *shape
    return measure.regionprops_table(labels, image, properties)


def grid_of_objects(edge: int) -> np.ndarray:
    """Labels of discs that are 9 pixels across and 13 apart: 100,000 in 4096×4096."""
    y, x = np.ogrid[:edge, :edge]
    return np.int32(
        (np.hypot(y % 13 - 4, x % 13 - 4) < 4.5) * (y // 13 * (edge // 13 + 1) + x // 13 + 1)
    )


def _timed(way: Callable[[], dict]) -> tuple[float, int]:
    tables = []
    return seconds(lambda: tables.append(way())), len(tables[0]["label"])


def _count(source: Path, memory: str) -> tuple[int, float, float]:
    found, out = [], source.with_name("labels.ome.zarr")
    solve = partial(ddm.solve, ddm.open_image(source), ddm.Objects(), out=out, memory=memory)
    taken = seconds(lambda: found.append(solve()))
    return len(found[0].table["label"]), taken, memory_status("VmHWM") / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    period, repeats, memory = (128, 2, "2MB") if parser.parse_args().small else (1024, 4, "2GB")
    piece, truth = touching_nuclei((period, period), diameter=DIAMETER)
    image = np.tile(piece, (repeats, repeats))
    print(f"{len(image)}×{len(image)}, with {truth.max() * repeats**2} nuclei")
    discs, rows = grid_of_objects(len(image)), []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def in_halves(function: Callable[..., dict], *arrays: np.ndarray) -> dict:
            tables = pool.map(function, *(np.array_split(each, 2) for each in arrays))
            return {"label": np.concatenate([each["label"] for each in tables])}

        ways = {
            "scikit-image, told the size, 1 core": lambda: with_scikit_image(image),
            "scikit-image, told the size, 2 cores": lambda: in_halves(with_scikit_image, image),
            "Objects, 1 core": lambda: ddm.solve(image, ddm.Objects(), workers=1).table,
            "Objects, 2 cores": lambda: ddm.solve(image, ddm.Objects(), workers=2).table,
            "regionprops_table, 2 cores": lambda: in_halves(with_regionprops, discs, image),
            "The same without axes and solidity": lambda: in_halves(
                partial(with_regionprops, shape=()), discs, image
            ),
            "measure, all cores": lambda: ddm.measure(discs, image),
        }
        for name, way in ways.items():
            repeat = 1 if name.startswith("regionprops") else 3
            taken, count = min(_timed(way) for _ in range(repeat))
            rows.append([size(image.shape), name, rounded(taken), f"{count:,}"])
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(source := Path(folder) / "nuclei.tif", np.tile(image, (4, 4)))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            count, taken, peak = process.submit(_count, source, memory).result()
    name = f"Objects, all cores, from file to file with {memory}; peak {peak:.2f} GB"
    rows.append([size([4 * len(image)] * 2), name, rounded(taken), f"{count:,}"])
    print_table("counting", ["Image", "Way", "Seconds", "Objects found"], rows)
