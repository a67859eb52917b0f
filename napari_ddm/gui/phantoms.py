"""Simulated specimens, for the sample data and the benchmarks. All but the cells peak at 1."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

CELL_SPACING = (0.5, 0.2, 0.2)  # µm


def _render_points(points: Array, brightness: Array, shape: Shape, sigma: Any) -> Array:
    edges = [np.arange(n + 1) for n in shape]
    image = ndimage.gaussian_filter(np.histogramdd(points, edges, weights=brightness)[0], sigma)
    return np.asarray(image / image.max(), np.float32)


def spots(shape: Shape, count: int, sigma: Any = 1.5, seed: int = 0) -> Array:
    random = np.random.default_rng(seed)
    points = random.uniform(0.1, 0.9, (count, len(shape))) * shape
    return _render_points(points, random.uniform(0.4, 1, count), shape, sigma)


def filaments(shape: Shape, count: int, sigma: Any = 1.0, seed: int = 0) -> Array:
    """An image of gently bending curves, which mostly run along the planes."""
    random, length = np.random.default_rng(seed), 2 * shape[-1]
    flat = np.array([0.25, 1, 1])[-len(shape) :]
    turns = random.normal(0, 0.02, (count, length, len(shape))).cumsum(axis=1)
    headings = flat * (random.normal(size=(count, 1, len(shape))) + turns)
    paths = (0.4 * headings / np.linalg.norm(headings, axis=2, keepdims=True)).cumsum(axis=1)
    paths += random.uniform(0.25, 0.75, (count, 1, len(shape))) * shape - paths[:, [length // 2]]
    brightness = np.repeat(random.uniform(0.4, 1, count), length)
    return _render_points(paths.reshape(-1, len(shape)), brightness, shape, sigma)


def nuclei(shape: Shape, count: int, seed: int = 0) -> Array:
    """An image of discs with a grainy inside."""
    random, image = np.random.default_rng(seed), np.zeros(shape)
    for centre in random.uniform(size=(count, 2)) * shape:
        offsets = (np.indices(shape).T - centre) / random.uniform(9, 18, 2)
        image[np.linalg.norm(offsets, axis=-1).T < 1] = random.uniform(0.4, 1)
    grain = ndimage.gaussian_filter(random.normal(size=shape), 2)
    image = ndimage.gaussian_filter(image * np.exp(0.2 * grain / grain.std()), 1)
    return np.asarray(image / image.max(), np.float32)


def cell_phantom(shape: tuple[int, int, int] = (40, 320, 320)) -> NDArray[np.float32]:
    """Photon counts of touching cells, each with a membrane, a nucleus and two nucleoli."""
    random = np.random.default_rng(1)
    size = np.multiply(shape, CELL_SPACING)
    volume = np.full(shape, 4, np.float32)

    def paint(centre: Array, radii: Array, photons: float) -> None:
        low = np.maximum((centre - radii) / CELL_SPACING, 0).astype(int)
        high = np.minimum((centre + radii) / CELL_SPACING + 1, shape).astype(int)
        box = tuple(map(slice, low, high))
        axes = zip(np.ogrid[box], CELL_SPACING, centre, radii, strict=True)
        distance = sum(((at * step - middle) / radius) ** 2 for at, step, middle, radius in axes)
        volume[box][distance < 1] = photons

    centres: list[Array] = []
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
