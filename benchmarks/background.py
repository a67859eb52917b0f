"""The error that `Background` leaves in nuclei's intensities, beside a top-hat; and its speed.

Run `python -m benchmarks.background --labelled FOLDER`, with a folder as for
`benchmarks.segmentation`. Without it the nuclei are simulated too.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage
from skimage import restoration, transform

import napari_ddm as ddm
from benchmarks.common import seconds
from benchmarks.segmentation import halves, true_size
from benchmarks.specimens import camera, touching_nuclei
from benchmarks.tables import print_table


def backgrounds(other: np.ndarray, random: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    """Backgrounds in photons, smooth and not. `other` is any image, whose blur makes a haze."""
    (y, x), (cy, cx) = np.indices(other.shape) / 256, random.random(2)
    lens = 1 / (1 + 0.8 * ((y - cy) ** 2 + (x - cx) ** 2)) ** 2
    haze = ndimage.gaussian_filter(np.float32(other), 25)
    mottle = ndimage.gaussian_filter(random.normal(size=other.shape), 6)
    yield "Flat", 200 + 0 * lens
    yield "Vignette", 200 * lens
    yield "Haze", 120 * lens * (1 + (haze - haze.min()) / np.ptp(haze))
    yield "Mottle", 200 + 20 * mottle / mottle.std()
    yield "Steps of a tile scan", 170.0 + 60 * ((y // 0.4 + x // 0.4) % 2)


def light_of(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Real nuclei without their own background, at 100 photons."""
    light = np.float32(image) - np.median(image[labels == 0])
    near = ndimage.gaussian_filter(np.float32(ndimage.binary_dilation(labels > 0, iterations=2)), 1)
    return 100 * near * np.maximum(light, 0) / light[labels > 0].mean()


def error(found: np.ndarray, true: np.ndarray, light: np.ndarray, labels: np.ndarray) -> float:
    """The median error that a background leaves in the nuclei's mean intensities, in per cent."""
    numbers = np.unique(labels)[1:]
    means = np.maximum(ndimage.mean(light, labels, numbers), 10)
    return 100 * np.median(abs(ndimage.mean(true - found, labels, numbers)) / means)


def ours(image: np.ndarray, _: np.ndarray | None = None) -> np.ndarray:
    return image - ddm.solve(image, ddm.Background()).image


def opening(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    smooth = ndimage.gaussian_filter(np.float32(image), 2)
    return ndimage.grey_opening(smooth, 2 * round(1.5 * true_size(labels)) + 1)


def rolling_ball(image: np.ndarray, _: np.ndarray) -> np.ndarray:
    """On a blurred image at half the size, as ImageJ does it, or noise would hold it down."""
    small = ndimage.gaussian_filter(np.float32(image), 2)[::2, ::2]
    kernel = restoration.ellipsoid_kernel((51, 51), 50)
    return transform.resize(restoration.rolling_ball(small, kernel=kernel), image.shape)


def local(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    table, levels = ddm.measure(labels, image, background=True), np.zeros(labels.max() + 1)
    levels[table["label"]] = np.nan_to_num(table["background"])
    return levels[labels]


WAYS = {
    "`Background()`": ours,
    "`measure(background=True)`, with the true labels": local,
    "Blur, then top-hat, told the size": opening,
    "Blur, then a rolling ball of radius 50": rolling_ball,
}


def errors(cases: list[tuple[np.ndarray, np.ndarray]], way) -> dict[str, float]:
    """The mean over the images of each one's `error`, for each background."""
    found: dict[str, list[float]] = {}
    for seed, (image, labels) in enumerate(cases):
        random, light = np.random.default_rng(seed), light_of(image, labels)
        for name, true in backgrounds(transform.resize(cases[seed - 1][0], image.shape), random):
            estimate = way(camera(light + true, random), labels)
            found.setdefault(name, []).append(error(estimate, true + 100, light, labels))
    return {name: float(np.mean(each)) for name, each in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    name, parts = halves(__doc__)
    results = {each: errors(parts["The other half"], way) for each, way in WAYS.items()}
    rows = [
        [each, *(f"{n:.2f}" if n < 3 else f"{n:.1f}" for n in own.values())]
        for each, own in results.items()
    ]
    print_table(f"background under {name}", ["Error, %", *results["`Background()`"]], rows)
    plane = np.tile(touching_nuclei((256, 256))[0], (1, 1) if "--small" in sys.argv else (16, 16))
    taken = min(seconds(partial(ddm.solve, plane, ddm.Background())) for _ in range(3))
    print(f"{1e6 * taken / plane.size:.3f} µs a pixel, on {len(plane)}×{len(plane)}")
