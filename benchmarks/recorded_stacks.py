"""Stacks as a microscope would record them: cut from a larger specimen, and through a camera.

SciPy does the blurring, with darkness beyond the specimen, so nothing is shared with the solver.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from napari_ddm.gui import phantoms

KINDS = "filaments", "spots", "cells"
OFFSET, GAIN, READ_NOISE, AUTOFLUORESCENCE = 100, 2, 1.5, 1  # the last two in photons
BEYOND = 10, 48, 48  # how far the specimen goes on


class Stack(NamedTuple):
    image: np.ndarray
    truth: np.ndarray


def specimen(kind: str, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """In 2D, a slab of a specimen in 3D."""
    if len(shape) == 2:
        slab = slice(7, 9) if kind == "cells" else slice(4, 12)
        return specimen(kind, (16, *shape), seed)[slab].sum(axis=0)
    if kind == "filaments":
        return phantoms.filaments(shape, max(shape[1] // 7, 3), (0.7, 1, 1), seed)
    if kind == "spots":
        return phantoms.spots(shape, np.prod(shape) // 8000 + 2, (0.8, 1.2, 1.2), seed)
    return _cells(shape, np.random.default_rng(seed))


def _cells(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Grainy cells, as thick as a stack, each with a nucleus and some vesicles."""
    image, vesicles, grid = np.zeros(shape), np.zeros(shape), np.ogrid[tuple(map(slice, shape))]
    for _ in range(shape[1] * shape[2] // 4000 + 1):
        centre = random.uniform((0.3, 0.05, 0.05), (0.7, 0.95, 0.95)) * shape
        radii = random.uniform(0.7, 1.2, 3) * (11, 30, 30)
        distance = sum(((at - c) / r) ** 2 for at, c, r in zip(grid, centre, radii, strict=True))
        image[distance < 1] = random.uniform(0.25, 0.45)
        image[distance < 0.25] = random.uniform(0.5, 0.8)
        places = (centre + radii * random.uniform(-0.55, 0.55, (8, 3))).astype(int)
        vesicles[*np.clip(places, 0, np.subtract(shape, 1)).T] = random.uniform(10, 30, 8)
    grain = ndimage.gaussian_filter(random.normal(size=shape), (1, 2.5, 2.5))
    image = ndimage.gaussian_filter(image * np.exp(0.15 * grain / grain.std()), (0.6, 1, 1))
    return image + ndimage.gaussian_filter(vesicles, (0.8, 1.4, 1.4))


def blurred_view(kind: str, shape: tuple[int, ...], psf: np.ndarray, seed: int = 100) -> Stack:
    """Without noise, and with a peak of 1."""
    beyond = BEYOND[-len(shape) :]
    whole = specimen(kind, tuple(np.add(shape, np.multiply(beyond, 2)).tolist()), seed)
    view = tuple(slice(n, -n) for n in beyond)
    seen = signal.fftconvolve(whole, psf, "same")[view].clip(0)
    return Stack(seen / seen.max(), whole[view] / seen.max())


def recorded(view: Stack, photons: float, seed: int = 0) -> Stack:
    """With so many photons in the brightest voxel."""
    random = np.random.default_rng(round(photons) + seed)
    counts = random.normal(random.poisson(photons * view.image + AUTOFLUORESCENCE), READ_NOISE)
    return Stack((GAIN * counts + OFFSET).round().astype(np.uint16), view.truth)


def fitted_psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """After the best gain and offset, since tools scale their results differently."""
    correlation = np.corrcoef(image.ravel(), truth.ravel())[0, 1]
    return float(10 * np.log10(np.ptp(truth) ** 2 / (truth.var() * (1 - correlation**2))))
