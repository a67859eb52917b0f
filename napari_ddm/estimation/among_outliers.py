"""The noise of an image that has hot and dead pixels, which other estimates take for photons."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_ddm.estimation.shot_noise import NoiseModel

# Of the intensity, between groups of pixels. Most are background, so the bright ones are finer.
_QUANTILES = 0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.87, 0.92, 0.96, 0.98, 1
_FEWEST = 50  # pixels in a group
_ONE_DEVIATION = 0.16, 0.84  # quantiles; outliers may be a tenth of the pixels on either side


def noise_around_medians(planes: NDArray[Any], excluded: NDArray[np.bool_]) -> NoiseModel:
    """The spread of pixels around the median of their eight neighbours, by that median."""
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
