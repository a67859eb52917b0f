"""Simulated specimens, each with a peak of 1, and how a microscope would record them."""

import numpy as np
from scipy import ndimage, special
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


def touching_nuclei(
    shape: tuple[int, ...],
    spacing: tuple[float, ...] | None = None,
    diameter: float = 20,
    photons: float = 100,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """A recording of grainy ellipsoids, of which half press against another, and their labels."""
    random, steps = np.random.default_rng(seed), np.array(spacing or (1.0,) * len(shape))
    extent, centres, radii = steps * shape, np.empty((0, len(shape))), np.empty((0, len(shape)))
    truth, depth, light = np.zeros(shape, np.intp), np.ones(shape), np.zeros(shape)
    for _ in range(int(0.3 * np.prod(extent / diameter)) + 2):
        own = diameter / 2 * random.uniform(0.85, 1.15) * random.uniform(0.85, 1.15, len(shape))
        centre = random.uniform(np.minimum(own, extent / 2), np.maximum(extent - own, extent / 2))
        if len(centres) % 2:
            way = random.normal(size=len(shape))
            way /= np.linalg.norm(way)
            centre = centres[-1] + 0.92 * way * sum(
                1 / np.linalg.norm(way / r) for r in (own, radii[-1])
            )
        is_free = (np.linalg.norm((centres - centre) / (radii + own), axis=1) > 0.85).all()
        if not is_free or (centre < 0).any() or (centre > extent).any():
            continue
        centres, radii = np.vstack([centres, centre]), np.vstack([radii, own])
        ends = np.clip([(centre - own) / steps, (centre + own) / steps + 2], 0, shape).astype(int)
        box = tuple(map(slice, *ends))
        parts = zip(np.ogrid[box], steps, centre, own, strict=True)
        distance = sum(((at * step - middle) / r) ** 2 for at, step, middle, r in parts)
        inside = distance < depth[box]
        depth[box][inside], truth[box][inside] = distance[inside], len(centres)
        light[box][inside] = random.uniform(0.4, 1)
    grain = ndimage.gaussian_filter(random.normal(size=shape), diameter / 12 / steps)
    light *= np.exp(0.15 * grain / grain.std())
    blur = np.array((2, 1, 1)[-len(shape) :]) * steps.min() / steps
    counts = random.poisson(photons * (ndimage.gaussian_filter(light, blur) + 0.1))
    return (100 + counts + random.normal(0, 2, shape)).astype(np.uint16), truth


def camera(light: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A recording of so many photons, with an offset of 100 and a read noise of 2."""
    return (random.poisson(light) + random.normal(100, 2, light.shape)).round().astype(np.uint16)


def unequal_nuclei(seed: int, sigma: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """A recording of 60 discs of log-normal brightness, half a diameter apart; and their labels."""
    random, (y, x) = np.random.default_rng(seed), np.indices((180, 300))
    truth = (np.hypot(y % 30 - 15, x % 30 - 15) < 10) * (y // 30 * 10 + x // 30 + 1)
    photons = np.append(0, 300 * np.exp(sigma * random.normal(size=60)))
    return camera(20 + ndimage.gaussian_filter(photons[truth], 1), random), truth


def with_foci(
    image: np.ndarray, cells: np.ndarray, width: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """A recording of spots over real cells of 200 photons, and the spots' centres.

    A spot is an Airy pattern, `width` pixels wide at half its height, of 50 to 400 photons.
    """
    random, outside = np.random.default_rng(seed), np.median(image[cells == 0])
    light = np.maximum(image - outside, 0.0)
    light = 20 + 200 * light / light[cells > 0].mean()
    places = np.argwhere(cells > 0)
    centres = random.choice(places, max(len(places) // int(30 * width**2), 3), replace=False)
    centres = centres + random.uniform(-0.5, 0.5, centres.shape)
    for centre in centres:
        ends = np.clip([centre - 3 * width, centre + 3 * width + 1], 0, image.shape).astype(int)
        y, x = np.ogrid[box := tuple(map(slice, *ends))]
        radius = 3.233 * np.hypot(y - centre[0], x - centre[1]) / width + 1e-9
        light[box] += 50 * 8 ** random.random() * (2 * special.j1(radius) / radius) ** 2
    return camera(light, random), centres
