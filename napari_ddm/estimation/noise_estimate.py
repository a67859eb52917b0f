"""Estimates of a channel's noise: its variance by intensity, also among outliers, and its pattern.

Blocks see all of the noise, lone photons too, but also any structure in them. So where structure
reaches the finest frequencies, the variance comes from differences between frames, or else from
windows of 3×3 pixels, which can keep clear of structure.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_ddm.estimation.blocks import EDGE, Blocks, QuietBlocks, band, by_ring
from napari_ddm.estimation.resampling import (
    correlations_of_planes,
    repeats_of_pixels,
    through_repeats,
)
from napari_ddm.estimation.shot_noise import NoiseModel, windows
from napari_ddm.estimation.spectrum import WHITE, Spectrum, measured_spectrum
from napari_ddm.estimation.stripes import Stripes

_FEWEST_BLOCKS = 64  # with fewer, the spectrum is too rough to use
# benchmarks/refit_noise.py refits the next two.
_STRUCTURED = 1.5  # power at middle frequencies over that at the finest, in units of the noise's
_EXCESS = 0.08  # of the power in a coarser band, which is steadier, over that in the clearest
# Of the intensity, between groups of pixels. Most are background, so the bright ones are finer.
_QUANTILES = 0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.87, 0.92, 0.96, 0.98, 1
_FEWEST = 50  # pixels in a group
_ONE_DEVIATION = 0.16, 0.84  # quantiles; outliers may be a tenth of the pixels on either side


class NoiseEstimate(NamedTuple):
    """A channel's noise: its variance by intensity, and what pixels share of it."""

    model: NoiseModel
    spectrum: Spectrum = WHITE
    is_doubtful: bool = False  # it could not be told from fine texture
    stripes: Stripes = Stripes()  # which the model's variance leaves out
    between_planes: tuple[tuple[float, ...], ...] = ()  # as from `correlations_of_planes`
    repeats: tuple[float, float] = (1.0, 1.0)  # of each pixel, along y and along x
    before_repeats: Spectrum | None = None  # the spectrum of the distinct pixels, if any repeat

    def covariance_times(
        self, patches: NDArray[np.float64], variance: NDArray[np.float64], pixels: NDArray[Any]
    ) -> NDArray[np.float64]:
        """Multiply patches with Y and X last by the covariance of the noise in `pixels`.

        `variance` is that of each pixel. Stripes are left out.
        """
        deviation = np.sqrt(variance)
        if self.before_repeats:
            product = through_repeats(self.before_repeats.applied_to, deviation * patches, pixels)
        else:
            product = self.spectrum.applied_to(deviation * patches)
        for axis, by_lag in enumerate(self.between_planes, 1):
            places = np.arange(patches.shape[axis])
            matrix = np.take((1, *by_lag), np.abs(places - places[:, None]), mode="clip")
            product = np.moveaxis(np.moveaxis(product, axis, -1) @ matrix, -1, axis)
        return np.asarray(deviation * product)


def estimate_noise(
    patches: NDArray[Any], excluded: NDArray[np.bool_], successive: NDArray[np.intp]
) -> NoiseEstimate:
    """Estimate the noise of patches with Y and X last. `successive` pairs neighbouring frames."""
    if (repeats := repeats_of_pixels(patches)) == (1, 1):
        return _of_distinct_pixels(patches, excluded, successive)
    y, x = map(math.ceil, repeats)
    found = _of_distinct_pixels(patches[..., ::y, ::x], excluded[..., ::y, ::x], successive)
    spectrum = found.spectrum.repeated(repeats)
    return found._replace(spectrum=spectrum, repeats=repeats, before_repeats=found.spectrum)


def _of_distinct_pixels(
    patches: NDArray[Any], excluded: NDArray[np.bool_], successive: NDArray[np.intp]
) -> NoiseEstimate:
    """`estimate_noise` for patches in which no pixel is a copy of its neighbour."""

    def from_windows() -> NoiseModel:
        return NoiseModel.fitted_to(*windows(patches, excluded))

    planes, left_out = (each.reshape(-1, *each.shape[-2:]) for each in (patches, excluded))
    blocks = Blocks.cut_from(planes, left_out)
    if len(blocks) < _FEWEST_BLOCKS:
        return NoiseEstimate(from_windows())
    # What neighbouring frames or planes share is structure, and drops out of their difference.
    pairs = Blocks.cut_from(planes, left_out, _plane_pairs(len(patches), len(planes), successive))
    changes = pairs if len(pairs) >= max(_FEWEST_BLOCKS, len(blocks) / 4) else None
    stripes = Stripes.measured(blocks, changes)
    spectrum = measured_spectrum(QuietBlocks.among(changes or blocks), changes=bool(changes))
    if spectrum is None:
        return NoiseEstimate(from_windows(), WHITE, True, stripes)
    found = NoiseEstimate(_fit_line(blocks, spectrum), spectrum, spectrum.is_doubtful, stripes)
    if not _has_fine_structure(blocks, spectrum):
        return found._replace(between_planes=correlations_of_planes(patches, excluded))
    # Planes may have been interpolated, which would hide some of their noise. Frames seldom are.
    if changes and len(successive) and not _has_fine_structure(changes, spectrum):
        return found._replace(model=_fit_line(changes, spectrum))
    if spectrum.rolls_off:  # windows would see little but rounding
        return found
    return found._replace(model=from_windows().times(1 / spectrum.in_second_differences))


def _has_fine_structure(blocks: Blocks, spectrum: Spectrum) -> bool:
    """Whether the blocks' power falls towards the finest frequencies by more than the noise's."""
    middle, finest = (_variances(blocks, spectrum, each) for each in (band(8, 12), band(14)))
    return bool(middle.mean() > _STRUCTURED * finest.mean())


def _variances(blocks: Blocks, spectrum: Spectrum, within: NDArray[np.bool_]) -> NDArray[Any]:
    """Each block's variance, if its power within a band is all noise of this spectrum."""
    return blocks.power_in(within) / float(spectrum.power[within].mean())


def _plane_pairs(patches: int, planes: int, successive: NDArray[np.intp]) -> NDArray[np.intp]:
    """The numbers of pairs of planes: from neighbouring frames, or else from within a stack."""
    numbers = np.arange(planes).reshape(patches, -1)
    if len(successive):
        return numbers[successive].swapaxes(1, 2).reshape(-1, 2)
    return numbers[:, : numbers.shape[1] // 2 * 2].reshape(-1, 2)


def _fit_line(blocks: Blocks, spectrum: Spectrum) -> NoiseModel:
    """Fit noise variance against intensity, in a band of frequencies that holds little structure.

    Structure only adds power, so the band that shows the least is the most nearly right.
    """
    width = 5  # rings; as many at the centre are always left out
    excess = (by_ring(blocks.powers.mean(axis=0)) / by_ring(spectrum.power))[width : EDGE + 1]
    lowest = width + int(np.argmax(excess <= (1 + _EXCESS) * excess.min()))
    variances = _variances(blocks, spectrum, band(lowest, lowest + width))
    line = NoiseModel.through(blocks.means, variances, power=1)
    # In an even field, chance alone tilts the line.
    error = (
        np.ptp(np.quantile(variances, _ONE_DEVIATION)) / 2 * math.sqrt(blocks.overlap / len(blocks))
    )
    if line.gain * blocks.means.std() < 2 * error:
        line = NoiseModel(line.level, line.variance(float(blocks.means.mean())), 0.0)
    return line.in_units(blocks.zero, blocks.unit)


def noise_around_medians(planes: NDArray[Any], excluded: NDArray[np.bool_]) -> NoiseModel:
    """Fit a noise model to each pixel's difference from the median of its eight neighbours."""
    if min(planes.shape[-2:]) < 3:
        planes, excluded = (
            np.pad(each, [(0, 0)] * (each.ndim - 2) + [(1, 1)] * 2, "reflect")
            for each in (planes, excluded)
        )
    windows = sliding_window_view(planes, (3, 3), (-2, -1))[~excluded[..., 1:-1, 1:-1]]
    windows = windows.reshape(-1, 9)
    if not windows.size:
        return NoiseModel(0.0, 0.0, 0.0)
    levels = np.median(np.delete(windows, 4, axis=1), axis=1)
    order = np.argsort(levels, kind="stable")
    ends = np.multiply(_QUANTILES[1:-1], len(order)).astype(int)
    groups = [each for each in np.split(order, ends) if len(each) >= _FEWEST] or [order]
    middles = np.array([np.median(levels[each]) for each in groups])
    residuals = windows[:, 4] - levels
    spreads = np.array([np.ptp(np.quantile(residuals[g], _ONE_DEVIATION)) / 2 for g in groups])
    zero, unit = float(middles.min()), float(spreads.max())
    if not unit:
        return NoiseModel(zero, 0.0, 0.0)
    variances = (spreads / unit) ** 2
    line = NoiseModel.through((middles - zero) / unit, variances)
    # Structure in the bright groups tilts the line, but must not take it below the dimmest.
    return NoiseModel(0.0, max(line.base, variances[:3].min()), line.gain).in_units(zero, unit)
