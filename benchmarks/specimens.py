"""Simulated specimens, each with a peak of 1, and how a microscope would record them."""

import numpy as np
from skimage import data, transform

from benchmarks.common import clean_image
from napari_ddm.gui.phantoms import filaments, nuclei, spots
from napari_ddm.operators.blur import Blur
from napari_ddm.operators.convolution import Convolution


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
