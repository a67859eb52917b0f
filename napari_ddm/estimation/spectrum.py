"""The noise's power at each frequency, which tells how it is correlated along y and x.

Even quiet blocks hold structure at low frequencies. Structure falls steeply at first and then more
gently, to a floor of white noise. Noise that a filter has correlated is level at first and then
falls: it rolls off. Only what has that shape, what falls along one axis alone, or what busy blocks
have no more of than quiet ones, is taken for noise.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.estimation.blocks import EDGE, FINE, RADIUS, RINGS, QuietBlocks, band, by_ring

_ANGLES = np.pi / EDGE * np.indices((EDGE, EDGE))  # of each frequency, along y and along x
_STRETCH = 3  # the rings over which a slope is measured, and the lowest ring that may be noise
_LAGS = 3  # pixels, over which a scanner's amplifier is taken to draw noise out
_CORNER = band(15)  # the finest frequencies, whose power is the floor
_DEEPEST = 2e3  # the fall to them after a blur of 0.9 pixels; interpolation leaves less
# benchmarks/refit_noise.py refits the next eight.
_STEEPER = 1.3  # a roll-off falls this many times as steeply as the flattest stretch before it
_LEAST_FALL = 1.5  # of its power in all
_RISE = 2.2  # below that stretch, noise may rise this many times as steeply as within it
_MOST_RISE = 6.0  # and so many times in all
_QUIET_STRUCTURE = 2.0  # times what quiet blocks' coarsest structure predicts of their finer one
_TEXTURED = 2.0  # the quiet blocks' power at middle frequencies, over the noise's
_UNEVEN = 1.5  # all blocks' power in the flattest stretch, over the quiet ones'
_SPECIMEN = 1.5  # all blocks' power at the lowest frequencies, over the noise's


@dataclass(frozen=True)
class Spectrum:
    """The power at each frequency of a block's cosine transform. Its mean is 1."""

    power: NDArray[np.float64]
    rolls_off: bool = False  # so that the finest frequencies hold little of the noise
    is_doubtful: bool = False  # what rolls off may be a clean specimen's texture

    @property
    def coarse_excess(self) -> float:
        """The power at low frequencies, which smoothing leaves, over that of white noise."""
        return float(self.power[RADIUS < 5].mean())

    @property
    def coarse_over_fine(self) -> float:
        """The power at low frequencies, over the power that second differences along x see."""
        return self.coarse_excess / float(self.power[:, EDGE // 2 :].mean())

    @property
    def in_second_differences(self) -> float:
        """The power that a second difference along both axes sees."""
        return float(np.average(self.power, weights=np.prod(np.sin(_ANGLES / 2) ** 4, axis=0)))

    @property
    def correlations(self) -> tuple[float, float]:
        """The noise's correlation between neighbouring pixels, along y and along x."""
        cosines = np.cos(np.pi * (np.arange(EDGE) + 0.5) / EDGE)
        y, x = (float(np.mean(self.power.mean(axis) * cosines)) for axis in (1, 0))
        return y, x

    def repeated(self, times: tuple[float, float]) -> Self:
        """The spectrum once each pixel is repeated so many times along y and along x."""
        power, frequencies = self.power, np.arange(EDGE)
        for axis, count in enumerate(times):
            folded = EDGE - np.abs(np.round(count * frequencies).astype(int) % (2 * EDGE) - EDGE)
            lags = np.arange(1, math.ceil(count))
            terms = (1 - lags / count) * np.cos(_ANGLES[axis, ..., None] * lags)
            power = power.take(folded, axis, mode="clip") * (1 + 2 * terms.sum(axis=-1))
        return replace(self, power=power / power.mean())

    def applied_to(self, planes: NDArray[Any]) -> NDArray[np.float64]:
        """Multiply each of some planes by the matrix of the noise's correlations."""
        power = self.power
        for length in planes.shape[-2:]:
            at = np.arange(length) * EDGE / length
            power = np.array([np.interp(at, np.arange(EDGE), column) for column in power.T])
        waves = fft.dctn(planes, axes=(-2, -1)) * (power / power.mean())
        return np.asarray(fft.idctn(waves, axes=(-2, -1)))


WHITE = Spectrum(np.ones((EDGE, EDGE)))


def measured_spectrum(quiet: QuietBlocks, *, changes: bool) -> Spectrum | None:
    """The noise's spectrum: `WHITE` itself if white, None if the finest detail may be texture.

    `changes` says that the blocks are differences between neighbouring frames or planes.
    """
    one_axis = _fall_along_one_axis(quiet.power)
    seen, of_all = quiet.power / one_axis, quiet.of_all / one_axis
    rings, errors = by_ring(seen), quiet.errors
    # What falls onto the floor of a detector's noise is the specimen, unless it changes.
    has_floor = _has_floor(quiet)
    roll_off = _roll_off(rings, errors) if changes or not has_floor else None
    lowest, slope = roll_off or (len(rings), 0.0)
    clearest = band(lowest - 0.5, lowest + _STRETCH + 0.5) if roll_off else _CORNER
    unevenness = max(of_all[clearest].mean() / seen[clearest].mean(), 1)
    level = np.full(len(rings), seen[clearest].mean())
    if roll_off:
        # If busy blocks have more power even there, some of the slope is the specimen's.
        level, rise = rings.copy(), math.exp(_RISE * slope / unevenness**2)
        for ring in reversed(range(lowest)):
            level[ring] = min(rings[ring], level[ring + 1] * rise, _MOST_RISE * rings[lowest])
    if rings[7:FINE].mean() > _TEXTURED * level[7:FINE].mean():
        return None
    if not has_floor:
        busy = by_ring(of_all) / unevenness  # few photons raise all frequencies, unlike structure
        level = np.maximum(level, _unrelated_to_structure(rings, busy, errors, level[1]))
    never_rising = np.maximum.accumulate(level[::-1])[::-1]
    off_axes = np.pad(seen[1:, 1:], (1, 0), "edge")
    power = np.where(lowest <= RINGS, off_axes, never_rising[RINGS]) * one_axis
    if Spectrum(power / power.mean()).coarse_excess < 1 + 1 / math.sqrt(quiet.independent):
        return WHITE
    if not roll_off:
        return Spectrum(power / power.mean())
    # Textures roll off too. But they differ more between blocks than they fall, or have nothing
    # coarser beside them, as in a dense field of dots.
    fall = seen[clearest].mean() / seen[_CORNER].mean()
    if not changes and (unevenness > fall or not _has_specimen(quiet, power, clearest)):
        return None
    power *= _dropped_from_quiet_blocks(quiet)
    is_doubtful = not changes and (unevenness > _UNEVEN or fall > _DEEPEST)
    return Spectrum(power / power.mean(), True, bool(is_doubtful))


def _has_specimen(
    quiet: QuietBlocks, noise: NDArray[np.float64], clearest: NDArray[np.bool_]
) -> bool:
    """Whether blocks, and their means, vary more than noise of this spectrum would make them."""
    expected = noise[band(0, 4)].mean() * quiet.as_seen[clearest].mean() / noise[clearest].mean()
    return bool(min(quiet.as_seen[RINGS == 1].mean(), quiet.of_means / 2) > _SPECIMEN * expected)


def _dropped_from_quiet_blocks(quiet: QuietBlocks) -> NDArray[np.float64]:
    """The factor by which JPEG has lowered the quiet blocks' fine noise more than the others'.

    Structure shows less and less towards fine frequencies, so an excess that grows again is noise.
    """
    excess = by_ring(quiet.as_seen) / by_ring(quiet.power)
    least = 5 + int(excess[5:FINE].argmin())
    return np.where(least < RINGS, np.maximum(excess / excess[least], 1)[RINGS], 1)


def _fall_along_one_axis(power: NDArray[np.float64]) -> NDArray[np.float64]:
    """The factor by which a spectrum falls more along one axis than along the other."""
    y, x = np.cos(_ANGLES[..., None] * np.arange(1, _LAGS + 1))
    fine = band(FINE)
    fit = np.linalg.lstsq((x - y)[fine], np.log(power / power.T)[fine], rcond=None)[0]
    return np.asarray(np.exp(x @ fit if fit[0] > 0 else -y @ fit))


def _has_floor(quiet: QuietBlocks) -> bool:
    """Whether the quiet blocks' finest frequencies hold white noise that is more than rounding."""
    finest = slice(13, 20)
    logs, weights = np.log(by_ring(quiet.power)[finest]), quiet.errors[finest] ** -2
    is_level = np.mean(weights * (logs - np.average(logs, weights=weights)) ** 2) < 4
    return bool(is_level and quiet.as_seen[_CORNER].mean() > 3 * quiet.rounding)


def _roll_off(rings: NDArray[np.float64], errors: NDArray[np.float64]) -> tuple[int, float] | None:
    """The first ring and the slope of a spectrum's flattest stretch, if a steeper one follows."""
    logs = np.log(rings[:20])  # the last rings hold a frequency or two
    slopes = (logs[:-_STRETCH] - logs[_STRETCH:]) / _STRETCH
    lowest = _STRETCH + int(slopes[_STRETCH : FINE + 1].argmin())
    slope = max(float(slopes[lowest]), 0)
    doubts = np.hypot(errors[: len(slopes)], errors[_STRETCH : len(logs)]) / _STRETCH
    is_steeper = slopes - 3 * doubts > _STEEPER * slope
    is_deep = logs[lowest] - logs[-_STRETCH:].mean() > math.log(_LEAST_FALL)
    return (lowest, slope) if is_deep and is_steeper[lowest:].any() else None


def _unrelated_to_structure(
    quiet: NDArray[np.float64], busy: NDArray[np.float64], errors: NDArray[np.float64], noise: float
) -> NDArray[np.float64]:
    """The least power at each ring of quiet blocks that the specimen cannot account for.

    What busy blocks have more is the specimen's spectrum. The first ring, whose `noise` is given,
    tells how much of that the quiet blocks hold.
    """
    structure = np.maximum(busy - quiet, 0) + errors * quiet
    share = max(quiet[1] - noise, 0) / structure[1]
    return np.asarray(quiet * (1 - 2 * errors) - _QUIET_STRUCTURE * share * structure)
