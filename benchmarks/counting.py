"""Counting nuclei: time beside scikit-image, and memory from file to file. Linux only.

Run `python -m benchmarks.counting`, which takes three minutes and 5 GB in the temporary folder,
or add `--small` for a quick look.
"""

import argparse
import multiprocessing
import tempfile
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


def with_scikit_image(image: np.ndarray) -> dict[str, np.ndarray]:
    properties = "label", "centroid", "area", "intensity_mean", "bbox"
    return measure.regionprops_table(otsu_and_watershed(image, DIAMETER), image, properties)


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
    ways = {
        "scikit-image, told the size, 1 core": with_scikit_image,
        "Objects, 1 core": lambda f: ddm.solve(f, ddm.Objects(), workers=1).table,
        "Objects, all cores": lambda f: ddm.solve(f, ddm.Objects()).table,
    }
    print(f"{len(image)}×{len(image)}, with {truth.max() * repeats**2} nuclei")
    rows = []
    for name, way in ways.items():
        count, taken = len(way(image)["label"]), min(seconds(partial(way, image)) for _ in range(2))
        rows.append([size(image.shape), name, rounded(taken), f"{count:,}"])
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(source := Path(folder) / "nuclei.tif", np.tile(image, (4, 4)))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            count, taken, peak = process.submit(_count, source, memory).result()
    name = f"Objects, all cores, from file to file with {memory}; peak {peak:.2f} GB"
    rows.append([size([4 * len(image)] * 2), name, rounded(taken), f"{count:,}"])
    print_table("counting", ["Image", "Way", "Seconds", "Objects found"], rows)
