"""The pipeline's first stage: the objects' size and contrast, and the image in those terms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.models.channels import of_channel, value_of
from napari_ddm.models.counted_objects import Objects
from napari_ddm.objects import assumptions
from napari_ddm.objects.computed import ComputedImage
from napari_ddm.objects.contrast import with_size
from napari_ddm.objects.local_means import ObjectScale, relative_contrast
from napari_ddm.objects.spots import are_spots, relative_spots
from napari_ddm.objects.typical import typical_size
from napari_ddm.objects.windows import sampled_channels, size_in_pixels
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.tiling.boxes import Box
from napari_ddm.typed import significant

# Cells whose levels are worked out at once; fewer repeat more of the work.
_PIECE_CELLS, _LEAST_PIECE_CELLS = 2**20, 2**16
_BYTES_FOR_A_CELL = 200  # with its share of the halo
_KEPT_SHARE, _MOST_KEPT = 0.02, 2**28  # of a worker's memory, and in bytes


def measure_scales(
    request: Request, objects: Objects, monitor: RunMonitor
) -> tuple[list[float], tuple[ObjectScale, ...]]:
    """Measure each channel's object size, in the unit of the spacing, and its `ObjectScale`.

    The monitor is warned of each assumption that the image does not bear out.
    """
    pixel, sizes, scales = request.spacing and min(request.spacing), [], []
    channels = sampled_channels(request, -1 if objects.dark else 1, monitor)
    for channel, (windows, first) in enumerate(channels):
        if objects.size is None:
            estimate, patches = typical_size(windows, first)
            size = significant((pixel or 1) * estimate, 3)
        else:
            size, patches = value_of(objects.size, channel), None
        pixels = size_in_pixels(size, request, 1)
        if are_spots(pixels, pixel or None):
            scale = replace(first, size=pixels, contrast=1.0, are_spots=True)
            warnings = [assumptions.TAKEN_FOR_SPOTS] if objects.size is None else []
        else:
            scale, warnings = assumptions.checked(windows, with_size(windows, first, pixels))
            if objects.size is not None and not warnings:
                sizes_seen = ((pixel or 1) * each for each in typical_size(windows, first) if each)
                estimate = min(sizes_seen, key=lambda each: abs(math.log(each / size)))
                warnings = assumptions.on_size(size, estimate, "µm" if pixel else "pixels")
        if patches:
            warnings.append(assumptions.on_patches(size, (pixel or 1) * patches))
        for warning in warnings:
            monitor.warn(of_channel(channel, request.axes.channels) + warning)
        sizes.append(size)
        scales.append(scale)
    return sizes, tuple(scales)


@dataclass(frozen=True, eq=False)
class RelativeContrast(ComputedImage):
    """A lazy array of an image relative to its local means."""

    scales: tuple[ObjectScale, ...]
    memory: int  # bytes for each worker; the values do not depend on it

    dtype = np.dtype(np.uint8)

    @cached_property
    def _kept(self) -> NDArray[np.uint8] | None:
        """The values so far, and 0 for the rest, if there is room. Splitting reads them again."""
        has_room = math.prod(self.shape) < min(self.memory * _KEPT_SHARE, _MOST_KEPT)
        return np.zeros(self.shape, np.uint8) if has_room else None

    def _compute(self, where: ProblemSlice, box: Box) -> NDArray[Any]:
        if self._kept is not None and (known := self._kept[where.at(box)]).all():
            return known
        scale, read = self.scales[where.channel or 0], partial(self._read, where)
        normalised = relative_spots if scale.are_spots else relative_contrast
        image, values = Box.of_shape(self.axes.spatial_shape), np.empty(box.shape, np.uint8)
        cells = np.clip(self.memory // _BYTES_FOR_A_CELL, _LEAST_PIECE_CELLS, _PIECE_CELLS)
        edge = round(float(cells) ** (1 / len(box.shape)))
        for piece in box.pieces(tuple(edge * (1 if scale.are_spots else n) for n in scale.cell)):
            values[piece.within(box)] = normalised(read, piece, image, scale)
        if self._kept is not None:
            self._kept[where.at(box)] = values
        return values
