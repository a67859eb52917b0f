"""Sample data that needs no download."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage import data

LayerData: TypeAlias = list[tuple[NDArray[Any], dict[str, Any], str]]

CELL_SPACING = (0.5, 0.2, 0.2)  # µm


def noisy_camera() -> LayerData:
    """scikit-image's camera picture (CC0, Lav Varshney) with Gaussian noise of 25 grey levels."""
    noisy = np.random.default_rng(0).normal(data.camera(), 25).astype(np.float32)
    return [(noisy, {"name": "noisy camera", "contrast_limits": (0, 255)}, "image")]


def noisy_cells() -> LayerData:
    """The cell phantom as a camera would record it, with shot noise, read noise and an offset."""
    random, photons = np.random.default_rng(0), cell_phantom()
    counts = 100 + random.poisson(photons) + random.normal(0, 12, photons.shape)
    options = {
        "name": "noisy cells",
        "scale": CELL_SPACING,
        "units": ("µm",) * 3,
        "axis_labels": ("z", "y", "x"),
        "colormap": "magma",
        "contrast_limits": (90, 210),
    }
    return [(counts.round().astype(np.uint16), options, "image")]


def cell_phantom(shape: tuple[int, int, int] = (40, 320, 320)) -> NDArray[np.float32]:
    """Photon counts of touching cells, each with a membrane, a nucleus and two nucleoli."""
    random = np.random.default_rng(1)
    size = np.multiply(shape, CELL_SPACING)
    volume = np.full(shape, 4, np.float32)

    def paint(centre: NDArray[Any], radii: NDArray[Any], photons: float) -> None:
        low = np.maximum((centre - radii) / CELL_SPACING, 0).astype(int)
        high = np.minimum((centre + radii) / CELL_SPACING + 1, shape).astype(int)
        box = tuple(map(slice, low, high))
        distance = sum(
            ((at * step - middle) / radius) ** 2
            for at, step, middle, radius in zip(
                np.ogrid[box], CELL_SPACING, centre, radii, strict=True
            )
        )
        volume[box][distance < 1] = photons

    centres: list[NDArray[Any]] = []
    for _ in range(400):
        centre = size * random.uniform((0.35, 0.05, 0.05), (0.65, 0.95, 0.95))
        if all(np.linalg.norm(centre - other) > 13 for other in centres):
            centres.append(centre)
            radii, brightness = random.uniform(5.5, 7.5, 3), random.uniform(0.7, 1.2)
            paint(centre, radii, 55 * brightness)
            paint(centre, radii - 0.7, 22 * brightness)
            nucleus = centre + random.normal(0, 0.6, 3)
            paint(nucleus, radii * 0.52, 60 * brightness)
            for _ in range(2):
                paint(nucleus + random.uniform(-1.3, 1.3, 3), np.full(3, 0.9), 95 * brightness)
    blurred: NDArray[np.float32] = ndimage.gaussian_filter(volume, (0.6, 0.8, 0.8))
    return blurred
