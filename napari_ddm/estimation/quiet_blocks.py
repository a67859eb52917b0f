"""The blocks that hold the least structure, in which the noise is seen most nearly alone.

The idea is that of Ponomarenko et al. (2007), and of Colom, Lebrun, Buades and Morel (2015). Half
of a block's frequencies decide whether it is quiet, and the other half are measured, so the choice
does not favour blocks whose noise happens to be low.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.estimation.blocks import EDGE, RINGS, Blocks, band, by_ring
from napari_ddm.estimation.shot_noise import NoiseModel

_QUIET = 0.25  # the share of the blocks; fewer hold less structure, and give a rougher spectrum
_FEWEST_PHOTONS = 0.2  # in a pixel. Darker blocks would be quiet only by being empty
_EVEN = 0.5  # nepers between the quartiles of blocks' power; with few photons it is more
_GROWTH = 1.5  # of the variance from dim blocks to bright ones, that shows shot noise
_HALF = np.indices((EDGE, EDGE)).sum(axis=0) % 2 == 0
_TINY = 1e-30


class QuietBlocks(NamedTuple):
    """The quiet blocks. Spectra are in units of the variance that is usual at a block's mean."""

    numbers: NDArray[np.intp]
    power: NDArray[np.float64]  # their mean spectrum
    of_all: NDArray[np.float64]  # that of all the blocks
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
        """How many times as much power all the blocks have there."""
        return float(self.of_all[frequencies].mean() / self.power[frequencies].mean())
