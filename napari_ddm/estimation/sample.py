"""The sample of an image from which automatic values are chosen, whatever the tiling."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.noise_estimate import NoiseEstimate, estimate_noise
from napari_ddm.estimation.not_data import NotData, saturated
from napari_ddm.estimation.shot_noise import NoiseModel, windows
from napari_ddm.tiling.geometry import Geometry

_BEYOND_NOISE = 4  # standard deviations
_ABRUPT = 0.2  # of the mean intensity, beside a margin
_LEAST_NOISE = 1e-5  # of the range; less is rounding


class Sampling(NamedTuple):
    """A model's request for a sample: how much of the image it wants to see.

    More pixels steady the estimates, and take longer. Larger patches lose less at their cut edges,
    and show fewer parts of the image.
    """

    pixels: int = 2**16
    patch_pixels: tuple[int, int] = (32**2, 16**3)  # in 2D and in 3D
    most_share: float = 1.0  # of the image, beyond one patch: less where trials are dear
    sign_free: bool = False  # negating the image negates the result, so it may be turned upright

    def budget(self, shape: tuple[int, ...], slices: int) -> float:
        one_patch = self.patch_pixels[len(shape) > 2]
        return max(min(self.pixels, self.most_share * slices * math.prod(shape)), one_patch)


DETAILED = Sampling(2**17, (48**2, 20**3))
# Strong smoothing reaches far, so trials need wide patches. benchmarks/weights.py measures them.
FOR_TRIALS = Sampling(3 * 2**15, (64**2, 20**3))


class Candidates(NamedTuple):
    """The patches among which a sample's were chosen. The noise is measured on all of them."""

    patches: NDArray[Any]
    no_data: NDArray[np.bool_]  # missing, or the fill of a margin
    successive: NDArray[np.intp]  # rows of two patches from one place in neighbouring frames


@dataclass(frozen=True)
class Sample:
    """Patches and scattered values from one channel, drawn over all its times."""

    patches: NDArray[np.float64]  # stacked along a first axis; the lowest value where `missing`
    shares: NDArray[np.float64]  # how many patches each stands for
    values: NDArray[np.float64]
    geometry: Geometry
    channel: int
    missing: NDArray[np.bool_]  # the patches' pixels that the energy leaves out
    margins: NDArray[np.bool_] | None = None  # the patches' pixels in or beside a fill
    candidates: Candidates | None = None
    fill: float | None = None  # the value of the margins, if it met any
    problems: tuple[int, ...] = (0,)  # the numbers of the channel's problems
    psf_misfit: float | None = None  # the share of a stack's light that its PSF cannot explain

    def upright(self) -> "Sample":
        """The sample, negated if its noise falls as the values rise, as in an inverted image."""
        means, residuals, _ = windows(self.patches, self._no_data)
        sizes = np.abs(residuals)
        if not means.size or np.sum(np.sign(means - means.mean()) * (sizes - sizes.mean())) >= 0:
            return self
        candidates = self.candidates and self.candidates._replace(patches=-self.candidates.patches)
        return dataclasses.replace(
            self, patches=-self.patches, values=-self.values, candidates=candidates
        )

    @property
    def _no_data(self) -> NDArray[np.bool_]:
        return self.missing if self.margins is None else self.missing | self.margins

    @cached_property
    def excluded(self) -> NDArray[np.bool_]:
        """The pixels that are not data: missing, in a margin, or saturated."""
        return self._no_data | saturated(self.patches)

    @cached_property
    def _windows(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        return windows(self.patches, self.excluded)

    @cached_property
    def estimate(self) -> NoiseEstimate:
        no_pairs = np.empty((0, 2), np.intp)
        candidates = self.candidates or Candidates(self.patches, self._no_data, no_pairs)
        excluded = candidates.no_data | saturated(candidates.patches)
        patches, excluded = map(self.geometry.as_planes, (candidates.patches, excluded))
        return estimate_noise(patches, excluded, candidates.successive)

    @property
    def noise(self) -> NoiseModel:
        return self.estimate.model

    @cached_property
    def darkest(self) -> float:
        """The lowest value of the data, but for a few outliers."""
        data = self.patches[~self._no_data]
        return float(np.quantile(data if data.size else self.patches, 1e-4))

    @cached_property
    def busy_level(self) -> float:
        """The mean intensity weighted by noise variance: where the typical error is made."""
        means = self._windows[0]
        if not (means.size and self.noise.base):
            return self.noise.level
        variances = self.noise.variance(means := np.maximum(means, self.noise.level))
        return float(np.average(means, weights=variances / self.noise.base))

    @property
    def typical_noise(self) -> float:
        """The standard deviation of white noise that would take as much smoothing."""
        variance = self.noise.variance(self.busy_level)
        return math.sqrt(variance * self.estimate.spectrum.coarse_excess)

    @property
    def usual_noise(self) -> float:
        """Like `typical_noise`, but at the median intensity, most often the background's."""
        means = self._windows[0]
        level = max(float(np.median(means)) if means.size else -math.inf, self.noise.level)
        return math.sqrt(self.noise.variance(level) * self.estimate.spectrum.coarse_excess)

    @cached_property
    def mean_noise(self) -> float:
        """The noise's root mean square."""
        pixels, no_data = (self.candidates or (self.patches, self._no_data))[:2]
        data = ~no_data & ~saturated(pixels)
        level = float(pixels.mean(where=data, dtype=float)) if data.any() else -math.inf
        return math.sqrt(self.noise.variance(max(level, self.noise.level)))

    def not_data(
        self, low: float, piled_up: tuple[float, int] | None, *, has_zeros_in_a_row: bool
    ) -> NotData:
        """The saturation and fill values of an image with this lowest value and `piled_up_top`.

        Without noise, a flat area is no sign of anything.
        """
        fill, saturation = self.fill, None
        if fill is None and low == 0 and has_zeros_in_a_row:  # a margin that the patches missed?
            fill = 0.0
        if fill is not None and not (self._is_far_below(fill) or self._ends_abruptly(fill)):
            fill = None
        if piled_up and piled_up[0] != fill and 2 * piled_up[1] < self.geometry.pixels:
            is_noisy = self.mean_noise > _LEAST_NOISE * (piled_up[0] - low)
            saturation = piled_up[0] if is_noisy else None
        return NotData(saturation, fill)

    def _is_far_below(self, value: float) -> bool:
        if value >= self.darkest:
            return False
        noise = math.sqrt(self.noise.variance(max(self.darkest, self.noise.level)))
        return 0 < _BEYOND_NOISE * noise < self.darkest - value

    def _ends_abruptly(self, fill: float) -> bool:
        """Whether the data ends abruptly at the fill. Light that fades to darkness is no margin."""
        if self.fill is None or self.candidates is None:
            return False
        heights, is_near = np.abs(self.candidates.patches - fill), self.candidates.no_data
        beside, further = heights[is_near & (heights > 0)], heights[~is_near]
        return bool(beside.size and further.size and beside.mean() > _ABRUPT * further.mean())

    @property
    def offset(self) -> float:
        """The intensity of no light: where the noise would vanish.

        It is never above the darkest pixels, which would be clipped, nor absurdly far below them.
        """
        low, high = self.darkest, float(self.patches.max())
        return max(min(self.noise.zero_level, low), low - 10 * (high - low))
