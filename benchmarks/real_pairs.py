"""Real noisy images with their references, and the simple tools that denoise them.

A pair is two files, NAME_noisy and NAME_ref, as TIFF or PNG. A last axis of 3 is colour, and any
other third axis is time. Any other TIFF is a movie of a still specimen: four frames from its middle
are denoised, and the mean of the rest is the reference.
"""

from collections.abc import Iterator
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage, optimize
from skimage.registration import phase_cross_correlation
from skimage.restoration import denoise_nl_means

from benchmarks.specimens import psnr

_TIFF, _LARGEST_EDGE = (".tif", ".tiff"), 512


def pairs(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A name, an image as frames of one channel, and its reference. Large ones are cropped."""
    for path in sorted(folder.iterdir()):
        name, _, side = path.stem.rpartition("_")
        if side == "noisy":
            image, reference = _read(path), _read(path.with_stem(f"{name}_ref"))
            for channel, own in enumerate(image):
                truth = _in_units_of(own, _aligned_to(own, reference[channel % len(reference)]))
                yield name + f" {channel + 1}" * (len(image) > 1), own, truth
        elif side != "ref" and path.suffix in _TIFF and len(movie := _read(path)[0]) > 8:
            middle = np.arange(-2, 2) + len(movie) // 2
            others = np.delete(movie, middle, axis=0).mean(axis=0)
            yield path.stem, movie[middle], np.stack([others] * 4)


def copies(image: np.ndarray) -> dict[str, np.ndarray]:
    """An image of frames, and its transpose, halves, quarters and 2×2 binned copy."""
    y, x = (length // 2 for length in image.shape[-2:])
    rows = {"top": slice(y), "": slice(None), "bottom": slice(y, None)}
    columns = {"left": slice(x), "": slice(None), "right": slice(x, None)}
    parts = {
        f"{a} {b}".strip() or "whole": image[:, rows[a], columns[b]] for a in rows for b in columns
    }
    binned = image[:, : 2 * y, : 2 * x].reshape(-1, y, 2, x, 2).mean(axis=(2, 4))
    return parts | {"transposed": image.swapaxes(1, 2), "binned": binned}


def best_blur(image: np.ndarray, truth: np.ndarray) -> float:
    """The PSNR of the Gaussian blur whose width is best, knowing the truth."""
    return _best(lambda width: ndimage.gaussian_filter(image, (0, width, width)), truth, 0.3, 10)


def best_nl_means(image: np.ndarray, truth: np.ndarray) -> float:
    """The same for scikit-image's non-local means, which is also told the noise."""
    noise = float(np.std(image - truth))

    def denoised(h: float) -> np.ndarray:
        return np.array([denoise_nl_means(each, 5, 6, h * noise, sigma=noise) for each in image])

    return _best(denoised, truth, 0.3, 6)


def _best(denoised, truth: np.ndarray, low: float, high: float) -> float:
    return -optimize.minimize_scalar(
        lambda logarithm: -psnr(denoised(np.exp(logarithm)), truth),
        bounds=np.log([low, high]),
        options={"xatol": 0.1},
    ).fun


def _read(path: Path) -> np.ndarray:
    """With the axes CTYX. Colours that are empty, or repeat another, are left out."""
    image = np.float32(tifffile.imread(path) if path.suffix in _TIFF else iio.imread(path))
    colours = np.moveaxis(image[..., :3], -1, 0) if image.shape[-1] in (3, 4) else image[None]
    kept = [
        each
        for nth, each in enumerate(colours)
        if np.ptp(each) and not any(np.array_equal(each, other) for other in colours[:nth])
    ]
    y, x = (max(length - _LARGEST_EDGE, 0) // 2 for length in colours.shape[-2:])
    frames = np.reshape(kept, (len(kept), -1, *colours.shape[-2:]))
    return frames[..., y : y + _LARGEST_EDGE, x : x + _LARGEST_EDGE]


def _aligned_to(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The reference, moved by any drift of the stage that is a third of a pixel or more."""
    edges = (ndimage.gaussian_laplace(each[0], 1.5) for each in (image, reference))
    drift = phase_cross_correlation(*edges, upsample_factor=10, normalization=None)[0]
    return (
        ndimage.shift(reference, (0, *drift), mode="nearest")
        if max(abs(drift)) > 0.3
        else reference
    )


def _in_units_of(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Both are blurred for the fit, or noise would flatten it."""
    x, y = (ndimage.gaussian_filter(each, (0, 2, 2)).ravel() for each in (reference, image))
    return np.float32(np.polyval(np.polyfit(np.float64(x), y, 1), reference))
