"""Small squares of an image: their means and spectra, and the quiet ones that hold only noise."""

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

FINE = 11  # from this frequency on, the optics leave little structure

# A camera's row and column patterns, and the specimen's slopes, lie wholly on the axes.
_OFF_AXES = np.indices((EDGE, EDGE)).min(axis=0) > 0
_MOST, _ENOUGH = 2048, 400  # blocks; they overlap if there would not be enough
_QUIET = 0.25  # the share of the blocks; fewer hold less structure, and give a rougher spectrum
_FEWEST_PHOTONS = 0.2  # in a pixel. Darker blocks would be quiet only by being empty
_HALF = np.indices((EDGE, EDGE)).sum(axis=0) % 2 == 0
_TINY = 1e-30


@dataclass(frozen=True)
class Blocks:
    """Image blocks for noise estimation: all data and not flat, in units of about the range."""

    means: NDArray[np.float64]
    powers: NDArray[np.float64]  # the squares of each block's cosine transform
    zero: float  # in grey levels
    unit: float
    rounding: float  # the variance that rounding to the image's grey levels adds
    overlap: float  # about how many of them tell as much as one that overlaps no other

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
        starts, stride = _block_origins(len(numbers), planes.shape[1:])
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
        levels = np.diff(np.unique(pixels[:: len(pixels) // 16 + 1]))
        rounding = float(levels.min() ** 2 / 12) if len(levels) else 0.0
        return cls(means[varies], powers[varies], zero, unit, rounding, EDGE / stride)

    def __len__(self) -> int:
        return len(self.means)

    def power_in(self, band: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Each block's mean power at some frequencies."""
        return np.asarray(self.powers[:, band].mean(axis=1))


def band(lowest: float, beyond: float = np.inf) -> NDArray[np.bool_]:
    """A mask of the frequencies off the axes whose radius is from `lowest` to below `beyond`."""
    return np.asarray(_OFF_AXES & (lowest <= RADIUS) & (beyond > RADIUS))


def by_ring(power: NDArray[Any]) -> NDArray[np.float64]:
    """A spectrum's mean off the axes, at each whole frequency. That at 0 repeats that at 1."""
    rings = RINGS[_OFF_AXES]
    means = np.bincount(rings, power[_OFF_AXES])[1:] / np.bincount(rings)[1:]
    return np.concatenate([means[:1], means])


def _block_origins(planes: int, shape: tuple[int, ...]) -> tuple[NDArray[np.intp], int]:
    """The plane, row and column of each block, and the stride from one to the next."""
    if not planes or min(shape) < EDGE:
        return np.empty((0, 3), np.intp), EDGE
    for stride in EDGE, EDGE // 2, EDGE // 4:
        counts = [(length - EDGE) // stride + 1 for length in shape]
        if (total := planes * counts[0] * counts[1]) >= _ENOUGH:
            break
    drawn = np.sort(np.random.default_rng(0).choice(total, min(total, _MOST), replace=False))
    return np.transpose(np.unravel_index(drawn, (planes, *counts))) * (1, stride, stride), stride


class QuietBlocks(NamedTuple):
    """The blocks with the least structure, and statistics of their noise.

    Spectra are in units of the variance that is usual at a block's mean.
    """

    independent: float  # how many blocks that do not overlap would tell as much
    power: NDArray[np.float64]  # their mean spectrum
    of_all: NDArray[np.float64]  # the mean spectrum of all the blocks
    as_seen: NDArray[np.float64]  # the same in the image's units, where bright blocks count more
    rounding: float  # as in `Blocks`, in the units of `as_seen`
    of_means: float  # the power of the variation from block to block, in the same units

    @classmethod
    def among(cls, blocks: Blocks) -> Self:
        fine, finest = (blocks.power_in(band(lowest)) + _TINY for lowest in (6, FINE))
        fine = np.minimum(fine, 1.5 * np.median(fine / finest) * finest)  # less of the structure
        line = NoiseModel.through(blocks.means, fine)
        expected = line.floored_variance(blocks.means)
        photons = expected / max(line.gain**2, _TINY)
        lit = photons >= min(_FEWEST_PHOTONS, np.median(photons))
        usable = np.flatnonzero(lit & (fine >= 1e-4 * np.median(fine / expected) * expected))
        powers = blocks.powers[usable] / expected[usable, None, None] + 1e-12
        typical = by_ring(np.median(powers[:: len(powers) // 256 + 1], axis=0))[RINGS]
        mean = np.empty((EDGE, EDGE))
        for half in _HALF, ~_HALF:  # chosen by the other half, or chance would make them quiet
            judged = band(1, 7) & ~half
            activity = (powers[:, judged] / typical[judged]).mean(axis=1)
            quiet = powers[activity <= np.quantile(activity, _QUIET)]
            mean[half] = quiet[:, half].mean(axis=0)
        spectra = mean, powers.mean(axis=0), blocks.powers.mean(axis=0)
        of_means = float(blocks.means.var()) * EDGE**2
        return cls(len(quiet) / blocks.overlap, *spectra, blocks.rounding, of_means)

    @property
    def errors(self) -> NDArray[np.float64]:
        """The relative standard error of their mean power in each ring, if it is Gaussian noise."""
        return np.sqrt(2 / self.independent / np.maximum(np.bincount(RINGS[_OFF_AXES]), 1))
