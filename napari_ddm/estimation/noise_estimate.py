"""Estimates of a channel's noise: its variance by intensity, also among outliers, and its spectrum.

There are two witnesses to the variance. Blocks see all of the noise, lone photons too, but also any
structure in them. Windows of 3×3 pixels can keep clear of structure, but take lone photons for it,
and see only white noise rightly. So windows are asked where white noise lies over fine structure.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_ddm.estimation.blocks import Blocks, QuietBlocks, band
from napari_ddm.estimation.shot_noise import NoiseModel
from napari_ddm.estimation.spectrum import WHITE, Spectrum, measured_spectrum

_FEWEST_BLOCKS = 64  # with fewer, the spectrum is too rough to use
_BANDS = band(5, 8), band(7, 11), band(10, 14), band(13)
_ALIVE = 0.02  # a band with less of the noise's power may hold mostly rounding
_STRUCTURED = 1.25  # power at middle frequencies, over that at the finest, where noise is white
_MISSED = 0.4  # windows that see less of the blocks' variance than this have missed photons
_AS_GOOD = 1.08  # a coarser band, which JPEG spoils less, may show this much more noise
_QUIETER = 1.1  # how much less noise the quiet blocks may have than the rest
# Of the intensity, between groups of pixels. Most are background, so the bright ones are finer.
_QUANTILES = 0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.87, 0.92, 0.96, 0.98, 1
_FEWEST = 50  # pixels in a group
_ONE_DEVIATION = 0.16, 0.84  # quantiles; outliers may be a tenth of the pixels on either side


class NoiseEstimate(NamedTuple):
    """A channel's noise: its variance by intensity, and its spectrum."""

    model: NoiseModel
    spectrum: Spectrum = WHITE
    is_doubtful: bool = False  # it could not be told from fine texture


def estimate_noise(
    patches: NDArray[Any],
    excluded: NDArray[np.bool_],
    successive: NDArray[np.intp],
    windows: tuple[NDArray[Any], NDArray[Any], NDArray[Any]],
) -> NoiseEstimate:
    """Estimate the noise of patches with Y and X last. `successive` pairs neighbouring frames."""
    planes, excluded = (each.reshape(-1, *each.shape[-2:]) for each in (patches, excluded))
    blocks = Blocks.cut_from(planes, excluded)
    if len(blocks) < _FEWEST_BLOCKS:
        return NoiseEstimate(NoiseModel.fitted_to(*windows))
    # What neighbouring frames or planes share is structure, and drops out of their difference.
    changes = Blocks.cut_from(planes, excluded, _plane_pairs(len(patches), len(planes), successive))
    has_changes = len(changes) >= max(_FEWEST_BLOCKS, len(blocks) / 4)
    quiet = QuietBlocks.among(changes if has_changes else blocks)
    spectrum = measured_spectrum(quiet, changes=has_changes)
    if spectrum is None:
        return NoiseEstimate(NoiseModel.fitted_to(*windows), is_doubtful=True)
    own = QuietBlocks.among(blocks) if has_changes else quiet
    if spectrum is WHITE:
        line = _fit_line(blocks, [blocks.power_in(band(11))], own)
        if not _has_fine_structure(blocks):
            return NoiseEstimate(line)
        # Planes may have been interpolated, which would hide some of their noise. Frames are not.
        if has_changes and len(successive) and not _has_fine_structure(changes):
            return NoiseEstimate(_fit_line(changes, [changes.power_in(band(11))], quiet))
        other = NoiseModel.fitted_to(*windows)
        level = blocks.zero + blocks.unit * blocks.means.mean()
        misses_photons = other.variance(level) < _MISSED * line.variance(level)
        return NoiseEstimate(line if misses_photons else other)
    shares = [spectrum.power[each].mean() for each in _BANDS]
    pairs = zip(_BANDS, shares, strict=True)
    variances = [
        blocks.power_in(each) / share for each, share in pairs if share >= min(_ALIVE, max(shares))
    ]
    return NoiseEstimate(_fit_line(blocks, variances, own), spectrum, spectrum.is_doubtful)


def _has_fine_structure(blocks: Blocks) -> bool:
    middle, finest = blocks.power_in(band(8, 12)).mean(), blocks.power_in(band(14)).mean()
    return bool(middle > _STRUCTURED * finest)


def _plane_pairs(patches: int, planes: int, successive: NDArray[np.intp]) -> NDArray[np.intp]:
    """The numbers of pairs of planes: from neighbouring frames, or else from within a stack."""
    numbers = np.arange(planes).reshape(patches, -1)
    if len(successive):
        return numbers[successive].swapaxes(1, 2).reshape(-1, 2)
    return numbers[:, : numbers.shape[1] // 2 * 2].reshape(-1, 2)


def _fit_line(blocks: Blocks, by_band: list[NDArray[np.float64]], quiet: QuietBlocks) -> NoiseModel:
    """Fit noise variance against intensity in the best of several frequency bands, coarsest first.

    Structure only adds power, so the band that shows the least is the most nearly right. The line
    is lowered if the quiet blocks lie well below it in every band.
    """
    lines = [NoiseModel.through(blocks.means, each, power=1) for each in by_band]
    shares = (
        (each / line.floored_variance(blocks.means))[quiet.numbers].mean()
        for each, line in zip(by_band, lines, strict=True)
    )
    means, share = np.mean(by_band, axis=1), min(_QUIETER * float(max(shares)), 1)
    # A band that the line fits worse than the coarsest one has been spoilt, as by JPEG.
    kept = [each.variance(blocks.means.mean()) for each in lines] / means
    means[_AS_GOOD * kept < kept[0]] = np.inf
    line = lines[int(np.argmax(means <= _AS_GOOD * means.min()))]
    lowered = NoiseModel(line.level, share * line.base, share * line.gain)
    return lowered.in_units(blocks.zero, blocks.unit)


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
