"""Noise as instruments and processing leave it. Each kind gives an image and its truth."""

from collections.abc import Callable

import imageio.v3 as iio
import numpy as np
from scipy import ndimage, signal

Pair = tuple[np.ndarray, np.ndarray]
GAIN, OFFSET, READ_NOISE = 2.0, 100.0, 2.0


def camera(clean: np.ndarray, random: np.random.Generator, photons: float = 20) -> Pair:
    light = photons * (clean + 0.1)
    counts = GAIN * random.poisson(light) + random.normal(OFFSET, READ_NOISE, light.shape)
    return counts.round(), GAIN * light + OFFSET


def photomultiplier(clean: np.ndarray, random: np.random.Generator) -> Pair:
    """Mostly under a photon a pixel, and each photon's pulse has a random height."""
    light = 3 * (clean + 0.02)
    pulses = random.gamma(random.poisson(light) + 1e-12, 12)
    return (pulses + random.normal(3, 0.6, light.shape)).round(), 3 + 12 * light


def scan_lines(clean: np.ndarray, random: np.random.Generator) -> Pair:
    """A slow amplifier draws each pixel out along x."""
    pair = camera(clean, random)
    image, truth = (signal.lfilter([0.5], [1, -0.5], each - OFFSET) + OFFSET for each in pair)
    return image, truth


def jpeg(clean: np.ndarray, random: np.random.Generator) -> Pair:
    image, truth = (2 * (each - OFFSET) + 20 for each in camera(clean, random))
    planes = np.uint8(image.clip(0, 255)).reshape(-1, *image.shape[-2:])
    saved = (iio.imwrite("<bytes>", plane, extension=".jpg", quality=75) for plane in planes)
    return np.reshape([*map(iio.imread, saved)], image.shape).astype(float), truth


def _with_photomultiplier(light: np.ndarray, random: np.random.Generator) -> Pair:
    """Uneven pulses, which the amplifier draws out a little; the darkest values are clipped."""
    pulses = random.gamma(3 * random.poisson(light) + 1e-12, 4)
    image, truth = (signal.lfilter([0.88], [1, -0.12], each) for each in (pulses, 12 * light))
    return np.maximum(random.normal(image + 3, 0.6), 3).round(), truth + 3


def _with_scmos(light: np.ndarray, random: np.random.Generator) -> Pair:
    """Each pixel has its own read noise, each column an offset, and each row a changing one."""
    read = random.normal(size=light.shape) * random.lognormal(0.3, 0.35, light.shape[-2:])
    stripes = random.normal(0, 0.3, light.shape[-1]) + random.normal(0, 0.25, light[..., :1].shape)
    return (2.2 * (random.poisson(light) + read + stripes) + OFFSET).round(), 2.2 * light + OFFSET


def _with_emccd(light: np.ndarray, random: np.random.Generator) -> Pair:
    """The multiplying register doubles the variance, and adds some charges of its own."""
    charges = random.gamma(random.poisson(light + 0.01) + 1e-12, 30)
    return random.normal(charges + 500, 8).round(), 30 * (light + 0.01) + 500


# Each records an image of so many photons.
DETECTORS = {"photomultiplier": _with_photomultiplier, "sCMOS": _with_scmos, "EMCCD": _with_emccd}


def shifted(image: np.ndarray) -> np.ndarray:
    """As by drift correction, which leaves a margin of zeros."""
    return ndimage.shift(image, (0,) * (image.ndim - 2) + (2.5, -3.4), order=1)


def rotated(image: np.ndarray, order: int = 1) -> np.ndarray:
    return ndimage.rotate(image, 30, (-2, -1), reshape=False, order=order)


def enlarged(image: np.ndarray, order: int = 1) -> np.ndarray:
    return ndimage.zoom(image, (1,) * (image.ndim - 2) + (1.5, 1.5), order=order, mode="nearest")


def _processed(change: Callable[[np.ndarray], np.ndarray]) -> Callable[..., Pair]:
    return lambda clean, random: tuple(map(change, camera(clean, random)))


KINDS: dict[str, Callable[[np.ndarray, np.random.Generator], Pair]] = {
    "camera": camera,
    "photomultiplier": photomultiplier,
    "scan lines": scan_lines,
    "JPEG": jpeg,
    "drift corrected": _processed(shifted),
    "rotated": _processed(rotated),
    "enlarged": _processed(enlarged),
}
