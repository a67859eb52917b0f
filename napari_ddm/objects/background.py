"""`Background` from end to end: choose its size, check the image, and subtract block by block."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.models.background import Background
from napari_ddm.models.channels import collapsed, of_channel, value_of
from napari_ddm.objects.assumptions import has_other_sign
from napari_ddm.objects.background_fit import fitted
from napari_ddm.objects.cells import Cell, Field, Reader, binned, cells_of, interpolated, slabs
from napari_ddm.objects.computed import ComputedImage
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.objects.typical import typical_size
from napari_ddm.objects.windows import sampled_channels, size_in_pixels
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.typed import significant

_TYPICAL_OBJECTS, _LEAST_AUTOMATIC = 4, 64  # an automatic size: in diameters, and in pixels
_CELLS_ACROSS = 24  # the largest object
_BLOCK_CELLS, _HALO_CELLS = 384, 60  # blocks are fitted alone, and agree far within the noise
_KEPT_BLOCKS = 32
_LEAST_CLEAR = 0.4  # the share of the cells that must lie on the background
_ON_IT = 3, 0.05  # that is, within so many times the noise, or this share of the objects' light


class _Level(NamedTuple):
    """How one channel's background is fitted, in each plane."""

    size: tuple[float, ...]  # of the largest object, in pixels along the plane's two axes
    fill: float | None  # the value of margins without data

    @property
    def cell(self) -> Cell:
        return tuple(max(round(each / _CELLS_ACROSS), 2) for each in self.size)

    def fit(self, read: Reader, cells: Box, plane: Box) -> tuple[Field, Field]:
        """The background on these cells, and what is left above it in those that have data."""
        means, has_data = binned(read, cells, plane, self.cell, self.fill)
        surface = fitted(means, has_data, tuple(np.divide(self.size, self.cell).tolist()))
        return surface, (means - surface)[has_data]


def without_background(request: Request, given: Background, monitor: RunMonitor) -> Request:
    """The request for the image less its background, which is worked out as it is read."""
    pixel, sizes, levels = min(request.spacing or (1.0,)), [], []
    for channel, (windows, first) in enumerate(sampled_channels(request, 1, monitor)):
        if given.size is None:
            largest = max(_TYPICAL_OBJECTS * typical_size(windows[:2], first)[0], _LEAST_AUTOMATIC)
            widest = 2 * np.multiply(request.axes.spatial_shape, first.spacing).max()
            size = significant(pixel * min(largest, 0.95 * widest), 2)
        else:
            size = value_of(given.size, channel)
        scale = replace(first, size=size_in_pixels(size, request, 2))
        levels.append(level := _Level(scale.pixels(1)[-2:], scale.fill))
        sizes.append(size)
        if warning := _doubt(windows, level, scale):
            monitor.warn(of_channel(channel, request.axes.channels) + warning)
    source = _Subtracted(request.source.array, request.axes, tuple(levels)).source
    return replace(request, source=source, operation=given._replace(size=collapsed(sizes)))


def _doubt(windows: Sequence[NDArray[Any]], level: _Level, scale: ObjectScale) -> str | None:
    """A warning if the windows show no bright objects on a clear background."""
    if has_other_sign(windows, replace(scale, size=scale.size / _TYPICAL_OBJECTS)):
        return (
            "The image looks like dark objects on a bright background, or like a specimen that "
            "fills the field. Its background cannot be told, and intensities will be wrong. "
            "Subtract the level of an empty field instead."
        )
    shares = []
    for window in windows[::2]:
        plane = window[window.mean(axis=(1, 2)).argmax()] if window.ndim == 3 else window
        box = Box.of_shape(plane.shape)
        surface, rest = level.fit(partial(_part_of, plane), cells_of(box, level.cell), box)
        noise = math.sqrt(scale.variance(np.median(surface)) / math.prod(level.cell))
        allowed = max(_ON_IT[0] * noise, _ON_IT[1] * np.quantile(rest, 0.99)) if rest.size else 0
        shares.append(float(np.mean(np.abs(rest) <= allowed)) if rest.size else 1.0)
    if (clear := float(np.mean(shares))) >= _LEAST_CLEAR:
        return None
    return (
        f"Only {clear:.0%} of the image is clear background. Some of the specimen's own light is "
        "taken off, so intensities will be too low. Subtract the level of an empty field instead."
    )


def _part_of(plane: NDArray[Any], box: Box) -> NDArray[Any]:
    return plane[box.slices]


@dataclass(frozen=True, eq=False)
class _Subtracted(ComputedImage):
    """A lazy array of an image less the background of each of its planes."""

    levels: tuple[_Level, ...]

    @functools.cached_property
    def _block_fits(self) -> Any:
        """`_fit_block`, with its latest results kept, as neighbouring reads share blocks."""
        return functools.lru_cache(_KEPT_BLOCKS)(
            partial(_fit_block, self.image, self.axes.spatial_shape)
        )

    def _compute(self, where: ProblemSlice, box: Box) -> NDArray[Any]:
        values = np.array(self._read(where, box), np.float32)
        if where.channel is None:  # alpha
            return values
        level, part = self.levels[where.channel], Box(box.start[-2:], box.stop[-2:])
        for plane in np.ndindex(box.shape[:-2]):
            depth = tuple(np.add(plane, box.start[:-2]).astype(int).tolist())
            cells, surface = self._surface(where, depth, part, level)
            for slab in slabs(part):
                own = values[plane][slab.within(part)]
                is_data = True if level.fill is None else own != level.fill
                own -= interpolated(surface, cells, slab, level.cell)
                own *= is_data
        return values

    def _surface(
        self, where: ProblemSlice, depth: tuple[int, ...], part: Box, level: _Level
    ) -> tuple[Box, Field]:
        """The cells around a part of a plane, and the background on them."""
        every = cells_of(Box.of_shape(self.axes.spatial_shape[-2:]), level.cell)
        cells = cells_of(part, level.cell).grown(Reach((1, 1), (1, 1))) & every
        blocks, surface = cells_of(cells, (_BLOCK_CELLS,) * 2), np.empty(cells.shape, np.float32)
        for y, x in itertools.product(*map(range, blocks.start, blocks.stop)):
            core = (
                Box.of_shape((_BLOCK_CELLS,) * 2).moved((y * _BLOCK_CELLS, x * _BLOCK_CELLS))
                & every
            )
            fit = self._block_fits(where, depth, core, level)
            surface[(core & cells).within(cells)] = fit[(core & cells).within(core)]
        return cells, surface


def _fit_block(
    image: Any,
    shape: tuple[int, ...],
    where: ProblemSlice,
    depth: tuple[int, ...],
    core: Box,
    level: _Level,
) -> Field:
    """The background on a block of one plane's cells."""

    def read(box: Box) -> NDArray[Any]:
        in_space = Box((*depth, *box.start), (*(z + 1 for z in depth), *box.stop))
        return np.asarray(image[where.at(in_space)]).reshape(box.shape)

    plane, halo = Box.of_shape(shape[-2:]), (_HALO_CELLS,) * 2
    domain = core.grown(Reach(halo, halo)) & cells_of(plane, level.cell)
    return level.fit(read, domain, plane)[0][core.within(domain)].copy()
