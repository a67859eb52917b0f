"""Small squares of an image: their means and spectra, and the quiet ones that hold only noise."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.estimation.shot_noise import NoiseModel

EDGE = 16  # larger blocks show lower frequencies, and fewer of them are free of structure
# A cosine's frequency, in half waves across a block. 16 is the finest along an axis.
RADIUS = np.hypot(*np.indices((EDGE, EDGE)))
RINGS = RADIUS.round().astype(int)

_MOST, _ENOUGH = 2048, 400  # blocks; they overlap if there would not be enough
_QUIET = 0.25  # the share of the blocks; fewer hold less structure, and give a rougher spectrum
_FEWEST_PHOTONS = 0.2  # in a pixel. Darker blocks would be quiet only by being empty
_EVEN = 0.5  # nepers between the quartiles of blocks' power; with few photons it is more
_GROWTH = 1.5  # of the variance from dim blocks to bright ones, that shows shot noise
_HALF = np.indices((EDGE, EDGE)).sum(axis=0) % 2 == 0
_TINY = 1e-30


@dataclass(frozen=True)
class Blocks:
    """Image blocks for noise estimation: all data and not flat, in units of about the range."""

    means: NDArray[np.float64]
    powers: NDArray[np.float64]  # the squares of each block's cosine transform
    zero: float  # in grey levels
    unit: float

    @classmethod
    def cut_from(
        cls,
        planes: NDArray[Any],
        excluded: NDArray[np.bool_],
        pairs: NDArray[np.intp] | None = None,
    ) -> Self:
        """Cut blocks from a stack of planes, or from the differences of numbered `pairs` of them.

        A difference is scaled to have the noise of one plane, and has the mean of both.
        """
        numbers = np.arange(len(planes))[:, None] if pairs is None else pairs
        starts = _block_origins(len(numbers), planes.shape[1:])
        pixels = np.empty((0, numbers.shape[1], EDGE, EDGE))
        if len(starts):
            where = numbers[starts[:, 0]], starts[:, 1:2], starts[:, 2:]
            pixels, left_out = (
                sliding_window_view(each, (EDGE, EDGE), (1, 2))[where]
                for each in (planes, excluded)
            )
            varies = (pixels != pixels[..., :1, :1]).any(axis=(2, 3)).all(axis=1)
            pixels = pixels[varies & ~left_out.any(axis=(1, 2, 3))].astype(float)
        zero, unit = (float(pixels.min()), float(np.ptp(pixels))) if pixels.size else (0.0, 1.0)
        pixels = (pixels - zero) / unit
        shown = pixels[:, 0] if pairs is None else (pixels[:, 1] - pixels[:, 0]) / np.sqrt(2)
        powers = fft.dctn(shown, axes=(1, 2), norm="ortho") ** 2
        varies = shown.any(axis=(1, 2))  # a frame may have been stored twice
        means = pixels.mean(axis=(1, 2, 3))
        return cls(means[varies], powers[varies], zero, unit)

    def __len__(self) -> int:
        return len(self.means)

    def power_in(self, band: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Each block's mean power at some frequencies."""
        return np.asarray(self.powers[:, band].mean(axis=1))


def band(lowest: float, beyond: float = np.inf) -> NDArray[np.bool_]:
    """A mask of the frequencies whose radius is at least `lowest` and less than `beyond`."""
    return np.asarray((lowest <= RADIUS) & (beyond > RADIUS))


def by_ring(power: NDArray[Any]) -> NDArray[np.float64]:
    """A spectrum's mean over all directions, at each whole frequency."""
    return np.bincount(RINGS.ravel(), power.ravel()) / np.bincount(RINGS.ravel())


def _block_origins(planes: int, shape: tuple[int, ...]) -> NDArray[np.intp]:
    """The plane, row and column of each block."""
    if not planes or min(shape) < EDGE:
        return np.empty((0, 3), np.intp)
    for stride in EDGE, EDGE // 2, EDGE // 4:
        counts = [(length - EDGE) // stride + 1 for length in shape]
        if (total := planes * counts[0] * counts[1]) >= _ENOUGH:
            break
    drawn = np.sort(np.random.default_rng(0).choice(total, min(total, _MOST), replace=False))
    return np.transpose(np.unravel_index(drawn, (planes, *counts))) * (1, stride, stride)


class QuietBlocks(NamedTuple):
    """The blocks with the least structure, and statistics of their noise.

    Spectra are in units of the variance that is usual at a block's mean.
    """

    numbers: NDArray[np.intp]
    power: NDArray[np.float64]  # their mean spectrum
    of_all: NDArray[np.float64]  # the mean spectrum of all the blocks
    as_seen: NDArray[np.float64]  # the same in the image's units, where bright blocks count more
    unevenness: float  # their spread, over that of Gaussian noise
    grows: bool  # whether the finest noise grows with the intensity
    contrast: float  # the variance of the blocks' means, over what the quiet ones' power explains

    @classmethod
    def among(cls, blocks: Blocks) -> Self:
        fine, finest = (blocks.power_in(band(lowest)) + _TINY for lowest in (6, 11))
        fine = np.minimum(fine, 1.5 * np.median(fine / finest) * finest)  # less of the structure
        line = NoiseModel.through(blocks.means, fine)
        expected = line.floored_variance(blocks.means)
        photons = expected / max(line.gain**2, _TINY)
        lit = photons >= min(_FEWEST_PHOTONS, np.median(photons))
        if not lit.all() and np.ptp(np.quantile(np.log(fine[~lit]), (0.25, 0.75))) < _EVEN:
            lit[:] = True  # they are not so dark: bright structure has swollen the gain
        usable = np.flatnonzero(lit & (fine >= 1e-4 * np.median(fine / expected) * expected))
        powers = blocks.powers[usable] / expected[usable, None, None] + 1e-12
        typical = by_ring(np.median(powers[:: len(powers) // 256 + 1], axis=0))[RINGS]
        mean, spreads = np.empty((EDGE, EDGE)), []
        for half in _HALF, ~_HALF:
            judged = band(1, 7) & ~half
            activity = (powers[:, judged] / typical[judged]).mean(axis=1)
            quiet = powers[chosen := activity <= np.quantile(activity, _QUIET)]
            mean[half] = quiet[:, half].mean(axis=0)
            # The logarithm of a sum of squares of Gaussian noise has a variance that is known.
            parts = band(3, 7) & half, band(7) & half
            middle, high = (np.log(quiet[:, part].sum(axis=1)) for part in parts)
            variances = [2 * np.sum(mean[part] ** 2) / mean[part].sum() ** 2 for part in parts]
            spreads.append([middle.var() / variances[0], np.var(middle - high) / sum(variances)])
        # Few photons make the level uneven, and JPEG the slope. Texture makes both so.
        unevenness = math.sqrt(np.mean(spreads, axis=0).min())
        ends = np.quantile(blocks.means, (0.05, 0.95))
        dim, bright = NoiseModel.through(blocks.means, finest).variance(ends)
        spectra = mean, powers.mean(axis=0), blocks.powers.mean(axis=0)
        numbers, grows = usable[chosen], bright > _GROWTH * dim
        contrast = float(blocks.means.var() * EDGE**2 / (expected.mean() * mean[band(2, 4)].mean()))
        return cls(numbers, *spectra, unevenness, grows, contrast)

    def structure_in(self, frequencies: NDArray[np.bool_]) -> float:
        """The ratio of all blocks' mean power to the quiet blocks', at these frequencies."""
        return float(self.of_all[frequencies].mean() / self.power[frequencies].mean())
