"""An opened image and its calibration."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

SOLVING_EDGE, VIEWING_EDGE = 2048, 512  # of dask chunks. A viewer reads whole ones
_MOST_DASK_CHUNKS = 2**16  # more would read less at once, and make dask's graph slow


@dataclass(frozen=True)
class Calibration:
    """The step along each axis: µm in space, seconds in time, and None where it is not known."""

    steps: tuple[float | None, ...]
    origin: tuple[float, ...] | None = None

    def along(self, axes: list[int]) -> tuple[float, ...] | None:
        steps = [step for axis in axes if (step := self.steps[axis])]
        return tuple(steps) if len(steps) == len(axes) else None

    def from_pixel(self, start: tuple[int, ...]) -> "Calibration":
        """That of a crop which begins there."""
        shifts = np.multiply(start, [step or 1.0 for step in self.steps])
        return Calibration(self.steps, tuple((shifts + (self.origin or 0)).tolist()))


@dataclass(frozen=True, eq=False)
class OpenedImage:
    """An image in a file. Pixels are read only when they are needed.

    Attributes
    ----------
    data : dask array
        The finest level.
    axes : str or None
        Such as ``"TCZYX"``. None if the file does not say, and the last axis could be colour.
    spacing : tuple of float, or None
        The step in µm along each of Z, Y and X that it has, in the order of `axes`.
    """

    _path: Path
    _levels: list[Any] = field(repr=False)
    axes: str | None
    _calibration: Calibration
    _is_labels: bool = False

    @functools.cached_property
    def data(self) -> Any:
        return as_dask(self._levels[0])

    @property
    def spacing(self) -> tuple[float, ...] | None:
        space = [axis for axis, name in enumerate(self.axes or "") if name in "ZYX"]
        return self._calibration.along(space) or None

    def __repr__(self) -> str:
        finest = self._levels[0]
        return (
            f"<image {str(self._path)!r}: {'×'.join(map(str, finest.shape))} {finest.dtype}, "
            f"axes={self.axes!r}, spacing={self.spacing}>"
        )


def as_dask(array: Any, edge: int = SOLVING_EDGE) -> Any:
    """In chunks that are whole multiples of the array's own, and not too many."""
    import dask.array as da

    shape = np.array(array.shape)
    chunks = np.array(getattr(array, "chunks", shape))
    plane = np.flatnonzero(shape > 4)[-2:]
    chunks[plane] *= -(-edge // chunks[plane])
    chunks[plane.max(initial=0) + 1 :] = shape[plane.max(initial=0) + 1 :]
    while (counts := -(-shape // chunks)).prod(dtype=float) > _MOST_DASK_CHUNKS:
        chunks[counts.argmax()] *= 2
    meta = np.empty((0,) * len(shape), array.dtype)
    return da.from_array(array, tuple(chunks.tolist()), name=False, meta=meta, fancy=False)
