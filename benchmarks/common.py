"""Test images, timing and peak memory, shared by the benchmarks."""

import ctypes
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from skimage import data, transform

from napari_ddm.gui.phantoms import cell_phantom

CORES = 1, None  # as `workers`: one, and all


def clean_image(shape: tuple[int, ...]) -> np.ndarray:
    """The camera picture in 2D and the cell phantom in 3D, on [0, 1]."""
    image = transform.resize(data.camera(), shape) if len(shape) == 2 else cell_phantom(shape)
    return (image / image.max()).astype(np.float32)


def noisy_image(shape: tuple[int, ...], noise: float = 0.1) -> np.ndarray:
    return np.random.default_rng(0).normal(clean_image(shape), noise).astype(np.float32)


def frames(plane: np.ndarray, edge: int) -> np.ndarray:
    """The same pixels as a movie of small squares."""
    return plane.reshape(-1, edge, len(plane) // edge, edge).swapaxes(1, 2).reshape(-1, edge, edge)


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def rounded(figure: float) -> str:
    """To two digits, for no more of a time repeat."""
    return f"{float(f'{figure:.2g}'):,g}" if figure >= 10 else f"{figure:#.2g}"


def spread(ratios: list[float]) -> str:
    """The median and the range."""
    median, least, most = map(rounded, (statistics.median(ratios), min(ratios), max(ratios)))
    return f"{median} ({least} to {most})"


def race(ours: list[Callable[[], object]], theirs: Callable[[], object], repeats: int) -> list[str]:
    """How many times sooner each of ours is. All take turns, so that a slow spell hits all."""
    ratios = []
    for _ in range(repeats):
        own = [statistics.median(seconds(each) for _ in range(5)) for each in ours]
        ratios.append(seconds(theirs) / np.array(own))
    return [spread(column.tolist()) for column in np.transpose(ratios)]


def peak_bytes_a_pixel(function: Callable[[np.ndarray], object], image: np.ndarray) -> float:
    """How far resident memory rises during the call, in a fresh process. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_rise, function, image).result() / image.size


def memory_status(name: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(name))


def _rise(function: Callable[[np.ndarray], object], image: np.ndarray) -> int:
    function(image[(slice(16),) * image.ndim])  # loads the code
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = memory_status("VmRSS")
    function(image)
    return memory_status("VmHWM") - before
