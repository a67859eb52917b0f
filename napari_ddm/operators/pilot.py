"""Local weights from a pilot: a first, rough result. They are low where it is bright.

The numbers here are part of the energy, and so must not change. Nearby ones do about as well.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.operators.blur import Blur
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.geometry import Geometry

_DARK = 0.1  # of the pilot's level
_SMOOTHING, _TRUNCATION = 0.6, 2.5  # σ in FWHMs of the PSF, and the reach in σ
LARGEST_WEIGHT = 1 + 1 / _DARK


class Pilot:
    """Adaptive regulariser weights from a first estimate (pilot), smoothed by a round Gaussian."""

    def __init__(self, blur: Blur, geometry: Geometry) -> None:
        sigma = max(_SMOOTHING * blur.finest_width(geometry.spacing), 1) * min(geometry.spacing)
        self._sigmas = np.divide(sigma, geometry.spacing)
        radii = tuple(int(_TRUNCATION * each + 0.5) for each in self._sigmas)
        self.reach = Reach(radii, radii)

    def weights(self, pilot: NDArray[Any], level: float, out: NDArray[Any]) -> None:
        """Write the local weights to `out`. They are 1 where the smoothed pilot is at `level`."""
        smooth = ndimage.gaussian_filter(pilot, self._sigmas, truncate=_TRUNCATION)
        smooth += _DARK * level
        np.divide((1 + _DARK) * level, smooth, out=out)
