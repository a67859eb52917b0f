"""Local weights from a pilot: a first, rough result. They are low where it is bright.

The numbers here are part of the energy, and so must not change. Nearby ones do about as well.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from napari_ddm.operators.blur import Blur
from napari_ddm.operators.idle_threads import in_parts
from napari_ddm.operators.planes import Planes
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.geometry import Geometry

_DARK = 0.1  # of the pilot's level
_SMOOTHING, _TRUNCATION = 0.6, 2.5  # σ in FWHMs of the PSF, and the reach in σ
LARGEST_WEIGHT = 1 + 1 / _DARK
_ROWS = 16  # that are smoothed across the planes at once


class Pilot:
    """Adaptive regulariser weights from a first estimate (pilot), smoothed by a round Gaussian."""

    def __init__(self, blur: Blur, geometry: Geometry) -> None:
        sigma = max(_SMOOTHING * blur.finest_width(geometry.spacing), 1) * min(geometry.spacing)
        self._sigmas = np.divide(sigma, geometry.spacing)
        radii = tuple(int(_TRUNCATION * each + 0.5) for each in self._sigmas)
        self.reach = Reach(radii, radii)

    def weights(self, pilot: NDArray[Any], level: float, out: NDArray[Any]) -> None:
        """Write the local weights to `out`. They are 1 where the smoothed pilot is at `level`."""
        sides = zip(pilot.shape, self._sigmas, self.reach.before, strict=True)
        *across, along_y, along_x = (_Gaussian(*each) for each in sides)
        planes, out = (each if across else each[None] for each in (pilot, out))

        def smooth_planes(start: int, stop: int) -> None:
            plane = Planes((1, *planes.shape[1:]), out.dtype)
            for number in range(start, stop):
                plane.values[0] = planes[number]
                out[number] = plane.multiply(along_y, along_x)[0]

        def finish_rows(start: int, stop: int) -> None:
            slab = Planes((len(out), _ROWS, out.shape[2]), out.dtype)
            for first in range(start, stop, _ROWS):
                rows = out[:, first : min(first + _ROWS, stop)]
                smooth = slab.values[:, : rows.shape[1]]
                np.add(rows, _DARK * level, out=smooth)
                if across:
                    slab.multiply_across(across[0])
                np.divide((1 + _DARK) * level, smooth, out=rows)

        in_parts(smooth_planes, len(planes), out.size)
        in_parts(finish_rows, out.shape[1], out.size)


@dataclass(frozen=True)
class _Gaussian:
    """The `LineOperator` of SciPy's `gaussian_filter1d`, which mirrors a line at its ends."""

    length: int
    sigma: float
    radius: int

    def factors(self) -> list[Any]:
        distances = np.arange(-self.radius, self.radius + 1)
        taps = np.exp(-0.5 * (distances / self.sigma) ** 2)
        read = np.add.outer(range(self.length), distances) % (2 * self.length)
        columns = np.minimum(read, 2 * self.length - 1 - read).ravel()
        places = np.repeat(range(self.length), len(taps)), columns
        values = np.tile(taps / taps.sum(), self.length)
        return [sparse.csr_array((values, places), (self.length, self.length))]
