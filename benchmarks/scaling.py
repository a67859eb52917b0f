"""How ROF's time depends on threads, size, frames and weight.

Run `python -m benchmarks.scaling`, or add `--small` for a quick look.
"""

import argparse
import functools
import itertools
import statistics
from collections.abc import Callable
from unittest import mock

import numpy as np

import napari_ddm as ddm
from benchmarks.common import CORES, frames, noisy_image, seconds, spread
from benchmarks.tables import print_table, size


def ratios(slow: Callable, fast: Callable, repeats: int, factor: float = 1) -> str:
    slow(), fast()
    return spread([factor * seconds(slow) / seconds(fast) for _ in range(repeats)])


def cold(solve: Callable) -> object:
    with mock.patch.object(ddm.ROF, "_coarsened", return_value=None):
        return solve()


def solver(image: np.ndarray, weight: float = 0.1, **options) -> Callable:
    return functools.partial(ddm.solve, image, ddm.ROF(weight), **options)


def threads(shapes: list[tuple[int, ...]], repeats: int) -> None:
    rows = []
    for f in map(noisy_image, shapes):
        calls = solver(f, workers=1), solver(f)
        gain = ratios(*calls, repeats)
        times = (statistics.median(seconds(call) for _ in range(5)) / f.size for call in calls)
        rows.append([size(f.shape), *(f"{each * 1e9:.0f}" for each in times), gain])
    print_table("threads", ["Image", "ns a pixel, one core", "All cores", "Times sooner"], rows)


def small_frames(plane: np.ndarray, repeats: int) -> None:
    rows = []
    for movie in (frames(plane, len(plane) // count) for count in (16, 64)):
        pairs = ((solver(movie, axes="TYX", workers=n), solver(plane, workers=n)) for n in CORES)
        rows.append([size(movie.shape), *(ratios(*pair, repeats) for pair in pairs)])
    print_table("frames", ["Movie", "Time, in that of one plane, one core", "All cores"], rows)


def coarse_start(shapes: list[tuple[int, ...]], repeats: int) -> None:
    rows = []
    for shape, weight in itertools.product(shapes, (0.5, 1)):
        calls = [solver(noisy_image(shape), weight, workers=n) for n in CORES]
        gains = [ratios(functools.partial(cold, call), call, repeats) for call in calls]
        steps = f"{calls[1]().iterations}, {cold(calls[1]).iterations}"
        rows.append([size(shape), weight, steps, *gains])
    header = ["Image", "Weight", "Steps from a coarse start, and a cold one"]
    print_table(None, [*header, "Times sooner, one core", "All cores"], rows)


def main(edge: int, repeats: int) -> None:
    planes, stack = [(n * edge,) * 2 for n in (1, 2, 4)], (edge // 16, *[3 * edge // 16] * 2)
    threads([planes[1], planes[2], stack, (2 * stack[0], edge // 3, edge // 3)], 2 * repeats)
    small_frames(noisy_image(planes[2]), repeats)
    coarse_start([planes[1], stack], repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    main(*((96, 1) if parser.parse_args().small else (1024, 5)))
