"""Simulated specimens, each with a peak of 1, and how a microscope would record them."""

import numpy as np
from scipy import ndimage
from skimage import data, transform

from benchmarks.common import clean_image
from napari_ddm.models.blur import Blur
from napari_ddm.models.convolution import Convolution


def _drawn(points: np.ndarray, brightness: np.ndarray, shape: tuple, sigma) -> np.ndarray:
    edges = [np.arange(n + 1) for n in shape]
    image = ndimage.gaussian_filter(np.histogramdd(points, edges, weights=brightness)[0], sigma)
    return (image / image.max()).astype(np.float32)


def spots(shape: tuple, count: int, sigma=1.5, seed: int = 0) -> np.ndarray:
    random = np.random.default_rng(seed)
    points = random.uniform(0.1, 0.9, (count, len(shape))) * shape
    return _drawn(points, random.uniform(0.4, 1, count), shape, sigma)


def filaments(shape: tuple, count: int, sigma=1.0, seed: int = 0) -> np.ndarray:
    """Gently bending curves, which mostly run along the planes."""
    random, length = np.random.default_rng(seed), 2 * shape[-1]
    flat = np.array([0.25, 1, 1])[-len(shape) :]
    turns = random.normal(0, 0.02, (count, length, len(shape))).cumsum(axis=1)
    headings = flat * (random.normal(size=(count, 1, len(shape))) + turns)
    paths = (0.4 * headings / np.linalg.norm(headings, axis=2, keepdims=True)).cumsum(axis=1)
    paths += random.uniform(0.25, 0.75, (count, 1, len(shape))) * shape - paths[:, [length // 2]]
    brightness = np.repeat(random.uniform(0.4, 1, count), length)
    return _drawn(paths.reshape(-1, len(shape)), brightness, shape, sigma)


def nuclei(shape: tuple, count: int, seed: int = 0) -> np.ndarray:
    """Discs with a grainy inside."""
    random, image = np.random.default_rng(seed), np.zeros(shape)
    for centre in random.uniform(size=(count, 2)) * shape:
        offsets = (np.indices(shape).T - centre) / random.uniform(9, 18, 2)
        image[np.linalg.norm(offsets, axis=-1).T < 1] = random.uniform(0.4, 1)
    grain = ndimage.gaussian_filter(random.normal(size=shape), 2)
    image = ndimage.gaussian_filter(image * np.exp(0.2 * grain / grain.std()), 1)
    return (image / image.max()).astype(np.float32)


def collection(edge: int = 384, seed: int = 0) -> dict[str, np.ndarray]:
    flat, deep = (edge, edge), (edge // 12, edge // 4, edge // 4)
    coins = transform.resize(data.coins(), flat)
    return {
        "camera": clean_image(flat),
        "coins": (coins / coins.max()).astype(np.float32),
        "spots": spots(flat, edge // 2, seed=seed),
        "filaments": filaments(flat, 20, seed=seed),
        "nuclei": nuclei(flat, edge // 10, seed=seed),
        "cells 3D": clean_image(deep),
        "filaments 3D": filaments(deep, 12, (0.7, 1, 1), seed=seed),
        "beads 3D": spots(deep, 40, (0.8, 1.2, 1.2), seed=seed),
    }


def blurred(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Faster than `ndimage.convolve`, which the tests hold it to."""
    return np.maximum(Convolution(Blur(psf, np.float64), image.shape).apply(image), 0)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(np.ptp(truth) ** 2 / np.mean((image - truth) ** 2, dtype=float)))
