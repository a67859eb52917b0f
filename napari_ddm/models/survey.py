"""What a model is told about an image. None of it depends on the tiling."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.shot_noise import NoiseModel, windows


@dataclass(frozen=True)
class Geometry:
    """The two or three axes along which a problem is solved."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]  # relative to the smallest step
    # Which of the user's spatial axes have one pixel, and are left out.
    dropped: tuple[int, ...] = ()

    @property
    def slopes(self) -> tuple[float, ...]:
        return tuple(1 / step for step in self.spacing)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Survey:
    """One problem: a single channel at a single time."""

    number: int
    channel: int
    low: float
    high: float
    missing: int  # pixels to be filled in
    values: NDArray[np.float64]  # on a sparse lattice, if the model asked for a sample
    geometry: Geometry
    dtype: np.dtype[Any]  # of the arithmetic and the result
    depth: float = 1.0  # about how many pixels a missing one is from a known one
    checksum: int = 0  # of the pixels, if the run keeps checkpoints

    def mean_above(self, zero: float) -> float:
        """That of max(image − zero, 0). The lattice may miss a few objects, so it has a floor."""
        peak = max(self.high - zero, 0)
        mean = float(np.maximum(self.values - zero, 0).mean())
        return peak if self.low == self.high else max(mean, 1e-4 * peak)


class Sampling(NamedTuple):
    """How much of an image a model wants to see."""

    pixels: int
    patch_pixels: tuple[int, int]  # in 2D and in 3D
    most_share: float = 1.0  # of the image, beyond one patch: less where trials are dear

    def budget(self, shape: tuple[int, ...], slices: int) -> float:
        one_patch = self.patch_pixels[len(shape) - 2]
        return max(min(self.pixels, self.most_share * slices * math.prod(shape)), one_patch)


FOR_TRIALS = Sampling(2**17, (48**2, 20**3))


@dataclass(frozen=True)
class Sample:
    """Patches and scattered values from one channel, drawn over all its times."""

    patches: NDArray[np.float64]  # stacked along a first axis
    shares: NDArray[np.float64]  # how many patches each stands for
    values: NDArray[np.float64]
    geometry: Geometry
    channel: int

    def upright(self) -> "Sample":
        """Negated if the noise falls as the values rise, as in an inverted image."""
        means, residuals, _ = windows(self.patches, np.zeros(self.patches.shape, bool))
        sizes = np.abs(residuals)
        if not means.size or np.sum(np.sign(means - means.mean()) * (sizes - sizes.mean())) >= 0:
            return self
        return dataclasses.replace(self, patches=-self.patches, values=-self.values)

    @cached_property
    def saturated(self) -> NDArray[np.bool_]:
        """The largest value, if it is much more common than those just below it."""
        top, span = self.patches.max(), np.ptp(self.patches)
        at_top = self.patches == top
        below = self.patches[~at_top]
        near = np.count_nonzero(below >= min(top - span / 1000, below.max(initial=-np.inf)))
        return np.asarray(at_top & (np.count_nonzero(at_top) > 2 * near + 2))

    @cached_property
    def _windows(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        return windows(self.patches, self.saturated)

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
