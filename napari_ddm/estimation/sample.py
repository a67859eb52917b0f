"""The sample of an image from which automatic values are chosen, whatever the tiling."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.shot_noise import NoiseModel, windows
from napari_ddm.tiling.geometry import Geometry


class Sampling(NamedTuple):
    """A model's request for a sample: how much of the image it wants to see.

    More pixels steady the estimates, and take longer. Larger patches lose less at their cut edges,
    and show fewer parts of the image.
    """

    pixels: int = 2**16
    patch_pixels: tuple[int, int] = (2**10, 2**10)  # in 2D and in 3D
    most_share: float = 1.0  # of the image, beyond one patch: less where trials are dear
    sign_free: bool = False  # negating the image negates the result, so it may be turned upright

    def budget(self, shape: tuple[int, ...], slices: int) -> float:
        one_patch = self.patch_pixels[len(shape) - 2]
        return max(min(self.pixels, self.most_share * slices * math.prod(shape)), one_patch)


# Benchmarks/weights.py measures what it gains and costs.
FOR_TRIALS = Sampling(2**17, (48**2, 20**3))


@dataclass(frozen=True)
class Sample:
    """Patches and scattered values from one channel, drawn over all its times."""

    patches: NDArray[np.float64]  # stacked along a first axis; the lowest value where `missing`
    shares: NDArray[np.float64]  # how many patches each stands for
    values: NDArray[np.float64]
    geometry: Geometry
    channel: int
    missing: NDArray[np.bool_]  # the patches' pixels that are not data
    local_weight: NDArray[np.float64] | None = None  # on the patches

    def upright(self) -> "Sample":
        """Negated if the noise falls as the values rise, as in an inverted image."""
        means, residuals, _ = windows(self.patches, self.missing)
        sizes = np.abs(residuals)
        if not means.size or np.sum(np.sign(means - means.mean()) * (sizes - sizes.mean())) >= 0:
            return self
        return dataclasses.replace(self, patches=-self.patches, values=-self.values)

    @cached_property
    def excluded(self) -> NDArray[np.bool_]:
        """Missing pixels, and those at a largest value that is much more common than the next."""
        top, span = self.patches.max(), np.ptp(self.patches)
        at_top = self.patches == top
        below = self.patches[~at_top]
        near = np.count_nonzero(below >= min(top - span / 1000, below.max(initial=-np.inf)))
        return np.asarray(self.missing | at_top & (np.count_nonzero(at_top) > 2 * near + 2))

    @cached_property
    def _windows(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        return windows(self.patches, self.excluded)

    @cached_property
    def noise(self) -> NoiseModel:
        return NoiseModel.fitted_to(*self._windows)

    @cached_property
    def darkest(self) -> float:
        """The lowest value but for a few outliers."""
        return float(np.quantile(self.patches, 1e-4))

    @cached_property
    def busy_level(self) -> float:
        """The intensity at which the typical error is made: the mean, weighted by the noise."""
        means = self._windows[0]
        if not (means.size and self.noise.base):
            return self.noise.level
        return float(np.average(means, weights=self.noise.variance(means) / self.noise.base))

    @property
    def typical_noise(self) -> float:
        return math.sqrt(self.noise.variance(self.busy_level))

    @property
    def offset(self) -> float:
        """The intensity of no light: where the noise would vanish.

        It is never above the darkest pixels, which would be clipped, nor absurdly far below them.
        """
        low, high = self.darkest, float(self.patches.max())
        return max(min(self.noise.zero_level, low), low - 10 * (high - low))
