"""The noise's power at each frequency, which tells how it is correlated along y and x.

Even quiet blocks hold structure at low frequencies. Structure falls steeply at first and then more
gently, whereas correlated noise is level at first and then falls. Only what has the second shape
is taken for noise, and is continued down to the lowest frequencies.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.estimation.blocks import EDGE, RINGS, QuietBlocks, band, by_ring

_FINE = 11  # from this frequency on, the optics leave little structure
_STEEPER = 1.3, 0.04  # noise's fall grows by this factor and then this much, in nepers a frequency
_WHITE = 1.12  # the excess at low frequencies that is ignored, beside the error of measuring it
# Towards low frequencies, noise may rise this many times as steeply as where it is most level, and
# by this factor below the last frequency that is trusted. More would take structure for noise.
_MOST_RISE, _LAST_RISE = 1.5, 1.2
# These lie between what correlated noise gives and what textures give. Each errs towards texture,
# for then the image is smoothed too little, with a warning, rather than too much.
_UNEVEN = 1.4  # the quiet blocks' spread, over that of noise
_FALLING = 2.0  # from fine frequencies to the finest, where there is no floor
_ONE_AXIS = 1.25  # the fall along an axis that is not correlated
_UNEXPLAINED = 1.5  # the quiet blocks' power at middle frequencies, over the noise's
_STEEP = 5.0  # the whole fall that interpolation leaves
_BEYOND_OPTICS = 1e5  # a fall that only enlarging gives, for any recording has more noise
_UNLIKE = 0.12  # the share by which all blocks' fine power differs from the quiet ones'
_OFF_AXES = 0.2  # the share of the power that varies along both axes
_CONTRAST, _COARSE = 2.0, 1.3  # what a specimen adds to the blocks' means, and at frequency 1


@dataclass(frozen=True)
class Spectrum:
    """The power at each frequency of a block's cosine transform. Its mean is 1."""

    power: NDArray[np.float64]
    is_doubtful: bool = False  # even quiet blocks have far more at low frequencies

    @property
    def coarse_excess(self) -> float:
        """The power at low frequencies, which smoothing leaves, over that of white noise."""
        return float(self.power[band(0, 5)].mean())

    @property
    def coarse_over_fine(self) -> float:
        """The power at low frequencies, over the power that second differences along x see."""
        return self.coarse_excess / float(self.power[:, EDGE // 2 :].mean())

    @property
    def correlations(self) -> tuple[float, float]:
        """The noise's correlation between neighbouring pixels, along y and along x."""
        cosines = np.cos(np.pi * (np.arange(EDGE) + 0.5) / EDGE)
        y, x = (float(np.mean(self.power.mean(axis) * cosines)) for axis in (1, 0))
        return y, x

    def drawn(self, shape: tuple[int, ...], random: np.random.Generator) -> NDArray[np.float64]:
        """Generate random noise of variance 1 with this spectrum in each plane."""
        power = self.power
        for length in shape[-2:]:
            at = np.arange(length) * EDGE / length
            power = np.array([np.interp(at, np.arange(EDGE), column) for column in power.T])
        signs = random.integers(0, 2, shape) * 2.0 - 1
        waves = signs * np.sqrt(power / power.mean())
        return np.asarray(fft.idctn(waves, axes=(-2, -1), norm="ortho"))


WHITE = Spectrum(np.ones((EDGE, EDGE)))


def measured_spectrum(quiet: QuietBlocks, *, changes: bool) -> Spectrum | None:
    """The noise's spectrum: `WHITE` itself if white, None if the finest detail may be texture.

    `changes` says that the blocks are differences between neighbouring frames or planes.
    """
    seen, roll_off = quiet.power, _start_of_roll_off(quiet.power)
    lowest = roll_off or _FINE
    fit = _separable_fit(seen, band(lowest, lowest + 7) if roll_off else band(lowest))
    rings, fitted = by_ring(seen), by_ring(fit)
    continued = np.minimum(fitted, rings)
    if roll_off:
        rise = max(rings[lowest] / rings[lowest + 4], 1) ** (_MOST_RISE / 4)
        continued[lowest] = rings[lowest]
        for ring in range(lowest - 1, 1, -1):
            continued[ring] = min(rings[ring], continued[ring + 1] * rise)
    continued[:2] = min(continued[2] * min(continued[2] / continued[3], _LAST_RISE), rings[1])
    power = np.where(band(lowest + 0.5), seen, fit * (continued / fitted)[RINGS])
    coarse_excess = Spectrum(power / power.mean()).coarse_excess
    is_level = continued[3] < _FALLING * rings[19:].mean()
    if is_level and coarse_excess < _WHITE + 1 / math.sqrt(len(quiet.numbers)):
        return WHITE
    if not _is_noise(power, quiet, changes):
        return None
    is_doubtful = not _explains_middle_band(power, quiet) and _is_correlated_along_both_axes(power)
    # JPEG drops the fine noise of quiet blocks and keeps that of the rest. Structure would show
    # less and less towards fine frequencies, so an excess that grows again is noise.
    excess = by_ring(quiet.as_seen) / rings
    least = 5 + int(excess[5:_FINE].argmin())
    power *= np.where(least < RINGS, np.maximum(excess / excess[least], 1)[RINGS], 1)
    return Spectrum(power / power.mean(), is_doubtful)


def _is_noise(power: NDArray[np.float64], quiet: QuietBlocks, changes: bool) -> bool:
    """Whether a non-white power spectrum can be put down to correlated noise, not to texture."""
    if power[1:, 1:].sum() < _OFF_AXES * power.sum():  # stripes or a ramp
        return False
    rings = by_ring(power)
    fall = rings[3] / rings[20:].mean()
    if fall > _BEYOND_OPTICS:
        return True
    # A specimen's spectrum ends on a floor of noise. One that is still falling has none to end on.
    has_floor = rings[13:16].mean() < _FALLING * rings[18:].mean()
    if quiet.unevenness > (_UNEVEN if has_floor else _UNEVEN**2):
        return False
    explained = _explains_middle_band(power, quiet)
    alike = abs(quiet.structure_in(band(_FINE)) - 1) < _UNLIKE
    if not _is_correlated_along_both_axes(power):  # as from a scanner
        return bool(explained or alike)
    # A dense field of dots has the spectrum of enlarged noise, but nothing coarser beside it.
    excess = by_ring(quiet.as_seen) / rings
    if quiet.contrast < _CONTRAST or not (changes or excess[1] > _COARSE * excess[5]):
        return False
    if fall > _STEEP:  # as after interpolation
        return bool(explained or alike)
    return bool(explained and alike and (quiet.grows or changes))


def _explains_middle_band(power: NDArray[np.float64], quiet: QuietBlocks) -> bool:
    return bool(quiet.power[band(4, 8)].mean() < _UNEXPLAINED * power[band(4, 8)].mean())


def _is_correlated_along_both_axes(power: NDArray[np.float64]) -> bool:
    return all(each[:4].mean() > _ONE_AXIS * each[-4:].mean() for each in (power, power.T))


def _start_of_roll_off(power: NDArray[np.float64]) -> int | None:
    """The radial frequency where the log spectrum is flattest, if it later falls more steeply."""
    logs = np.log(by_ring(power)[:20])
    falls = (logs[:-4] - logs[4:]) / 4
    lowest = 3 + int(falls[3:8].argmin())
    factor, more = _STEEPER
    return lowest if falls[lowest:].max() > factor * max(falls[lowest], 0) + more else None


def _separable_fit(power: NDArray[np.float64], within: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The product of a spectrum along y and one along x that fits best within a band."""
    y, x = np.nonzero(within)
    design = np.hstack([np.eye(EDGE)[y], np.eye(EDGE)[x]])
    logs = np.linalg.lstsq(design, np.log(power[within]), rcond=None)[0]
    fit = np.exp(logs[:EDGE, None] + logs[EDGE:])
    return np.asarray(fit * np.mean(power[within] / fit[within]))
