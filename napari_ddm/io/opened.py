"""An opened image, and the series that a file offers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from napari_ddm.io.arrays.views import indexed
from napari_ddm.io.metadata import Channel, Index, Metadata, Optics

SOLVING_EDGE, VIEWING_EDGE = 2048, 512  # of dask chunks. A viewer reads whole ones
_MOST_DASK_CHUNKS = 2**16  # more would read less at once, and make dask's graph slow


class Series(NamedTuple):
    """One image of a multi-image file, loaded on demand since a well plate has thousands."""

    name: str | None
    load: Callable[[], "OpenedImage"]
    is_absent: bool = False  # a well that the plate lists, and does not hold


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
    channels : tuple
        For each channel its `name` and `color`, which are None if the file does not say.
    optics : tuple
        For each channel, what the file says of the microscope. `psf.for_image` uses it.
    series_names : tuple of str
        The names of all the images in the file, of which this is one.
    """

    _path: Any  # a `Path`; for zarr it may be a `Url`
    _levels: list[Any] = field(repr=False)
    _metadata: Metadata
    _is_labels: bool = False
    _warnings: tuple[str, ...] = ()  # each goes on from the file's name: "has no ..."
    _guess: str | None = None  # a warning about axes that the file does not name
    _label_paths: tuple[Any, ...] = ()  # of the segmentations that are stored with it
    series_names: tuple[str, ...] = ()
    _notes: dict[str, Any] = field(default_factory=dict)  # of the run that wrote it

    @functools.cached_property
    def data(self) -> Any:
        return as_dask(self._levels[0])

    @property
    def axes(self) -> str | None:
        return self._metadata.axes

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self._metadata.spacing

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self._metadata.channels or (Channel(),) * self._lengths.get("C", 1)

    @property
    def optics(self) -> tuple[Optics, ...]:
        return tuple(channel.optics for channel in self.channels)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self._levels[0].shape)

    @property
    def _lengths(self) -> dict[str, int]:
        return dict(zip(self.axes or "", self._shape, strict=False))

    def _described(self, **changes: Any) -> Self:
        return replace(self, _metadata=replace(self._metadata, **changes))

    def _with_warnings(self, *warnings: str) -> Self:
        return replace(self, _warnings=(*self._warnings, *warnings))

    def _part(self, index: Index) -> Self:
        """The image cropped to `index`. All levels take it, so it must not cut axes they shrink."""
        index = (*index, *[slice(None)] * (len(self._shape) - len(index)))
        levels = [indexed(level, index) for level in self._levels]
        return replace(self, _levels=levels, _metadata=self._metadata.part(index))

    def __repr__(self) -> str:
        return (
            f"<image {str(self._path)!r}: {'×'.join(map(str, self._shape))} "
            f"{self._levels[0].dtype}, axes={self.axes!r}, spacing={self.spacing}>"
        )


def as_dask(array: Any, edge: int = SOLVING_EDGE) -> Any:
    """Wrap an array in dask, with a limited number of chunks that are multiples of its own."""
    import dask.array as da

    shape = np.array(array.shape)
    chunks = np.array(getattr(array, "chunks", shape))
    plane = np.flatnonzero(shape > 4)[-2:]
    chunks[plane] *= -(-edge // chunks[plane])
    chunks[plane.max(initial=0) + 1 :] = shape[plane.max(initial=0) + 1 :]
    # A chunk costs dask as much as reading many small planes.
    for axis in reversed(range(plane.min(initial=len(shape)))):
        chunks[axis] *= max(edge**2 // np.minimum(chunks, shape).prod(), 1)
    while (counts := -(-shape // chunks)).prod(dtype=float) > _MOST_DASK_CHUNKS:
        chunks[counts.argmax()] *= 2
    meta = np.empty((0,) * len(shape), array.dtype)
    return da.from_array(array, tuple(chunks.tolist()), name=False, meta=meta, fancy=False)
