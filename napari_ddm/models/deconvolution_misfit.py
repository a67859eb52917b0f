"""How well a PSF explains a widefield stack, measured on one binned window of it.

With a wrong PSF, no specimen that is nowhere negative explains the haze. So some misfit is left
after deconvolving without a regulariser. Haze is coarse, so the window is binned, which is cheap.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.not_data import BESIDE_A_FILL, fill_value, filled, widened
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.capabilities import ReadWindow
from napari_ddm.operators.blur import half_widths
from napari_ddm.operators.open_border import is_widefield
from napari_ddm.operators.outliers import (
    SHARPER,
    Tolerance,
    planes_of,
    replace_defects,
    sharpness_of,
)
from napari_ddm.operators.window_blur import WindowBlur
from napari_ddm.tiling.geometry import Geometry

HOT = 3  # times what light could do
_DEVIATIONS = 8  # of the noise, by which a hot pixel stands out: no noise reaches so far
_MOST_PLANES, _MOST_BINS = 40, 32  # of a window; more steady the misfit, and take longer
_FEWEST_PLANES, _FEWEST_BINS = 5, 12  # a smaller window is explained by its margin
# Coarse pixels are binned too, while enough bins are left, or the window would miss the haze.
_LEAST_BIN, _ENOUGH_BINS = 3, 20
_MARGIN = 8  # planes and bins around the window, from which light may come
_MOST_HAZE = 2  # less would take a thick specimen's haze for background, and lower its aperture
_LEAST_NOISE = 1e-3  # of the signal, for an image that has none
_COARSE = 3  # bins along y and x, over which the residual is averaged
STEPS = 128  # fewer favour a milder PSF, with which the iteration converges sooner


def window_shape(shape: tuple[int, ...], psf: NDArray[np.float64]) -> tuple[int, ...] | None:
    """The shape of the window to read from a stack, or None if that is too small to test a PSF."""
    bins = _bins(shape, psf)
    counts = [min(n // width, _MOST_BINS) for n, width in zip(shape[1:], bins, strict=True)]
    if shape[0] < _FEWEST_PLANES or min(counts) < _FEWEST_BINS:
        return None
    return min(shape[0], _MOST_PLANES), counts[0] * bins[0], counts[1] * bins[1]


def _bins(shape: tuple[int, ...], psf: NDArray[np.float64]) -> tuple[int, int]:
    """How many pixels along y and x make one of a window's: about the PSF's FWHM, or more."""
    sides = zip(half_widths(psf)[1:], shape[1:], strict=True)
    rows, columns = (max(round(fwhm), min(n // _ENOUGH_BINS, _LEAST_BIN), 1) for fwhm, n in sides)
    return rows, columns


def measured_misfit(
    psf: NDArray[np.float64], geometry: Geometry, read_window: ReadWindow
) -> float | None:
    """The share of a stack's light that a widefield PSF cannot explain; None if it is not known."""
    psf, stack = geometry.as_planes(psf), geometry.as_planes(np.broadcast_to(0, geometry.shape))
    peak = np.unravel_index(psf.argmax(), psf.shape)
    # The window's blur is symmetric sideways, and would make two foci of one that is off centre.
    is_centred = np.abs(np.subtract(peak, np.array(psf.shape) // 2)[1:]).max() <= 1
    if not (is_centred and is_widefield(psf) and (edges := window_shape(stack.shape, psf))):
        return None
    window = Window(read_window(edges), psf)
    return None if window.is_blank else window.unexplained(psf)


def without_hot_pixels(sample: Sample, psf: NDArray[np.float64]) -> NDArray[np.float64]:
    """A sample's patches, less pixels sharper than the PSF, which would pass for fine detail."""
    patches, noise = sample.patches.copy(), sample.noise
    focus = max(planes_of(sample.geometry, psf), key=np.max)
    if math.isfinite(sharpness := HOT * max(sharpness_of(focus), SHARPER)):
        deviation = math.sqrt(noise.base)
        tolerance = Tolerance(_DEVIATIONS, deviation, noise.level, noise.gain, sharpness)
        replace_defects(sample.geometry.as_planes(patches), tolerance)
    return patches


class Window:
    """A window of a stack as binned photon counts, on which PSFs like `psf` can be tried.

    `pixels` has the axes z, y and x, and the shape that `window_shape` gives.
    """

    def __init__(self, pixels: NDArray[Any], psf: NDArray[np.float64]) -> None:
        self._bins, sample = _bins(pixels.shape, psf), _sample_of(pixels)
        self.psf_planes = 2 * (len(pixels) + _MARGIN) - 1  # that reach all over it
        self._seen = ~self._binned(sample.excluded[0]).any(axis=(2, 4))
        values = self._binned(without_hot_pixels(sample, psf)[0]).mean(axis=(2, 4))
        data = values[self._seen]
        self.is_blank = bool(2 * data.size < values.size or data.min() == data.max())
        if self.is_blank:
            return
        darkest, mean = float(data.min()), float(data.mean())
        offset = min(sample.offset, darkest)
        variance = sample.noise.variance(max(mean, sample.noise.level))
        variance *= sample.estimate.spectrum.coarse_excess / math.prod(self._bins)
        photon = max(variance, (_LEAST_NOISE * (mean - darkest)) ** 2) / (mean - offset)
        self._counts = np.where(self._seen, (values - offset) / photon, 0).astype(np.float32)
        # The darkest level may be haze, but not far more of it than the specimen has contrast.
        haze = min(darkest - offset, _MOST_HAZE * (mean - darkest))
        self._background = (darkest - offset - haze) / photon
        self._light = (mean - darkest + haze) / photon

    @property
    def is_even(self) -> bool:
        """Whether the window varies no more than its noise, so that any PSF explains it."""
        counts = self._counts[self._seen]
        return bool(counts.var() < counts.mean() * (1 + 4 * math.sqrt(2 / counts.size)))

    def chi_squared(self, psf: NDArray[np.float64], steps: int) -> float:
        """The mean squared residual over the noise's variance, after so many steps with a PSF.

        A sharper PSF fits more of the noise, which would favour it in a dim stack. So as much noise
        again is added before fitting: what the fit takes of that makes up for it.
        """
        noise = np.random.default_rng(0).standard_normal(self._counts.shape, np.float32)
        noisier = np.maximum(self._counts + noise * np.sqrt(self._counts), 0)
        fit = self._fit(noisier, psf, steps)[self._seen]
        return float(np.mean((self._counts[self._seen] - fit) ** 2 / fit))

    def unexplained(self, psf: NDArray[np.float64]) -> float:
        """The RMS of the coarse residual that is not noise, over that of the specimen's image."""
        fit, seen = self._fit(self._counts, psf, STEPS), self._seen
        # Sharp objects between the bins leave a fine residual, which is no fault of the PSF.
        coarse = ndimage.uniform_filter(
            np.where(seen, self._counts - fit, 0), (1, _COARSE, _COARSE)
        )
        coarse = coarse[:, 1::_COARSE, 1::_COARSE]
        # Noise differs from block to block, so it drops out of the product of neighbours.
        products = coarse[:, 1:] * coarse[:, :-1], coarse[..., 1:] * coarse[..., :-1]
        variance = max(float(np.mean([each.mean() for each in products]) / seen.mean()), 0)
        return math.sqrt(variance / float(np.mean((fit[seen] - self._background) ** 2)))

    def _fit(
        self, counts: NDArray[np.float32], psf: NDArray[np.float64], steps: int
    ) -> NDArray[np.float32]:
        """The image of the specimen that explains `counts` best, by `ScaledSolver`'s steps."""
        blur = WindowBlur(psf, self._counts.shape, _MARGIN, self._bins)
        seen, least = np.asarray(self._seen, np.float32), 1e-3 * self._light
        given = blur.adjoint(seen)
        level = self._light * float(seen.sum() / given.sum())
        specimen, lead = np.full_like(given, level), np.full_like(given, level)
        lengths = 1.2 / np.maximum(given, 0.1 * given.max())
        for step in range(steps):
            share = 2 / (step + 2)
            between = specimen + share * (lead - specimen)
            fit = np.maximum(blur.apply(between) + self._background, least)
            descent = blur.adjoint(np.asarray((counts / fit - seen) / (share + 0.02)))
            lead += (between + 1e-4 * level) * lengths * descent
            np.maximum(lead, 0, out=lead)
            specimen += share * (lead - specimen)
        return np.asarray(np.maximum(blur.apply(specimen) + self._background, least))

    def _binned(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """A view of the window whose axes 2 and 4 run within a bin."""
        rows, columns = self._bins
        return pixels.reshape(len(pixels), -1, rows, pixels.shape[2] // columns, columns)


def _sample_of(pixels: NDArray[Any]) -> Sample:
    """A window as a sample of one patch, which knows its noise and which pixels are not data."""
    missing = ~np.isfinite(patch := pixels[None].astype(float))
    patch[missing] = 0 if missing.all() else patch[~missing].min()
    margins = np.zeros_like(missing)
    if (fill := fill_value(patch)) is not None:
        margins = widened(filled(patch, fill), BESIDE_A_FILL)
    geometry = Geometry(pixels.shape, (1.0, 1.0, 1.0), ())
    return Sample(patch, np.ones(1), patch.ravel(), geometry, 0, missing, margins)
