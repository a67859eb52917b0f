"""Sample data that needs no download."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import signal
from skimage import data

from napari_ddm.gui.phantoms import CELL_SPACING, cell_phantom, filaments, nuclei, spots
from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.io.notes import as_notes
from napari_ddm.psf.optical_models import widefield

Layer: TypeAlias = tuple[NDArray[Any], dict[str, Any], str]
LayerData: TypeAlias = list[Layer]

_SHAPE = (512, 512)


def noisy_camera() -> LayerData:
    """scikit-image's camera picture (CC0, Lav Varshney) with Gaussian noise of 25 grey levels."""
    noisy = np.random.default_rng(0).normal(data.camera(), 25).astype(np.float32)
    return [(noisy, {"name": "noisy camera", "contrast_limits": (0, 255)}, "image")]


def noisy_cells() -> LayerData:
    """The cell phantom as a camera would record it, with shot noise, read noise and an offset."""
    random, photons = np.random.default_rng(0), cell_phantom()
    counts = 100 + random.poisson(photons) + random.normal(0, 12, photons.shape)
    return [_micrograph(counts, "noisy cells", (90, 210), CELL_SPACING)]


def noisy_filaments() -> LayerData:
    noisy = np.random.default_rng(0).normal(100 + 200 * filaments(_SHAPE, 30, 1.5), 20)
    return [_micrograph(noisy, "noisy filaments", (80, 260))]


def dim_spots() -> LayerData:
    photons = np.random.default_rng(0).poisson(0.5 + 12 * spots(_SHAPE, 300, 2.5))
    return [_micrograph(photons, "dim spots", (0, 10))]


def blurred_filaments() -> LayerData:
    """A widefield stack with its optics, and the PSF that blurred it."""
    spacing = (0.25, 0.1, 0.1)
    psf = widefield(1.4, 0.52, 1.515, spacing, planes=16)
    light = signal.fftconvolve(filaments((24, 160, 160), 24, (0.6, 1, 1)), psf, "same")
    photons = np.random.default_rng(0).poisson(2 + 400 * light / light.max())
    stack, settings, kind = _micrograph(photons, "blurred filaments", (0, 400), spacing)
    optics = Optics("widefield", numerical_aperture=1.4, refractive_index=1.515, wavelength=0.52)
    stated = Metadata.of("ZYX", dict(zip("ZYX", spacing, strict=True)), [Channel(optics=optics)])
    settings["metadata"] = {"napari_ddm": {"image": as_notes(stated)}}
    place = {name: settings[name] for name in ("scale", "units", "axis_labels")}
    place["translate"] = np.subtract(stack.shape, psf.shape) // 2 * spacing
    return [(psf, {"name": "its PSF", "visible": False, **place}, kind), (stack, settings, kind)]


def speckled_nuclei() -> LayerData:
    """Simulated nuclei in which a tenth of the pixels are dead or hot."""
    random, image = np.random.default_rng(0), 100 + 900 * nuclei(_SHAPE, 60)
    broken = np.where(random.random(_SHAPE) < 0.1, random.choice([0, 1200], _SHAPE), image)
    return [_micrograph(broken, "speckled nuclei", (0, 1000))]


def scratched_nuclei() -> LayerData:
    scratches = filaments(_SHAPE, 8, 1.5, seed=1) > 0.1
    image = np.where(scratches, 1200, 100 + 900 * nuclei(_SHAPE, 60))
    stack, settings, kind = _micrograph(image, "scratched nuclei", (0, 1000))
    place = {name: settings[name] for name in ("scale", "units", "axis_labels")}
    mask = {"name": "scratches", "visible": False, **place}
    return [(scratches.astype(np.uint8), mask, "labels"), (stack, settings, kind)]


def noisy_nuclei() -> LayerData:
    noisy = np.random.default_rng(0).normal(400 + 400 * nuclei(_SHAPE, 60), 90)
    return [_micrograph(noisy, "noisy nuclei", (250, 900))]


def _micrograph(
    counts: NDArray[Any],
    name: str,
    contrast: tuple[int, int],
    spacing: tuple[float, ...] = (0.2, 0.2),
) -> Layer:
    settings = {
        "name": name,
        "scale": spacing,
        "units": ("µm",) * counts.ndim,
        "axis_labels": ("z", "y", "x")[-counts.ndim :],
        "colormap": "magma",
        "contrast_limits": contrast,
    }
    return np.round(counts).clip(0).astype(np.uint16), settings, "image"
