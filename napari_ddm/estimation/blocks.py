"""Small squares of an image, each with its mean and its power at every frequency."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

EDGE = 16  # larger blocks show lower frequencies, and fewer of them are free of structure
# A cosine's frequency, in half waves across a block. 16 is the finest along an axis.
RADIUS = np.hypot(*np.indices((EDGE, EDGE)))
RINGS = RADIUS.round().astype(int)

_MOST, _ENOUGH = 2048, 400  # blocks; they overlap if there would not be enough


@dataclass(frozen=True)
class Blocks:
    """Blocks that hold only data and are not flat, in units of about the image's range."""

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
        """From a stack of planes, or from the differences of `pairs` of them, given by number.

        A difference is scaled to have the noise of one plane, and has the mean of both.
        """
        numbers = np.arange(len(planes))[:, None] if pairs is None else pairs
        starts = _starts(len(numbers), planes.shape[1:])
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
    """The frequencies in a ring."""
    return np.asarray((lowest <= RADIUS) & (beyond > RADIUS))


def by_ring(power: NDArray[Any]) -> NDArray[np.float64]:
    """A spectrum's mean over all directions, at each whole frequency."""
    return np.bincount(RINGS.ravel(), power.ravel()) / np.bincount(RINGS.ravel())


def _starts(planes: int, shape: tuple[int, ...]) -> NDArray[np.intp]:
    """The plane, row and column of each block."""
    if not planes or min(shape) < EDGE:
        return np.empty((0, 3), np.intp)
    for stride in EDGE, EDGE // 2, EDGE // 4:
        counts = [(length - EDGE) // stride + 1 for length in shape]
        if (total := planes * counts[0] * counts[1]) >= _ENOUGH:
            break
    drawn = np.sort(np.random.default_rng(0).choice(total, min(total, _MOST), replace=False))
    return np.transpose(np.unravel_index(drawn, (planes, *counts))) * (1, stride, stride)
