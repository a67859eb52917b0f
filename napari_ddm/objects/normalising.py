"""The pipeline's first stage: the objects' size and contrast, and the image in those terms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import check_abandoned
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.arrays.views import ArrayView, picks_of
from napari_ddm.io.source import Source
from napari_ddm.models.channels import value_of
from napari_ddm.models.counted_objects import Objects
from napari_ddm.objects.local_means import ObjectScale, relative_contrast
from napari_ddm.objects.typical import first_scale, typical_size, with_size
from napari_ddm.solver.request.axes import Axes, ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.automatic import read_samples
from napari_ddm.solver.tuning.sampling import pick_patches
from napari_ddm.tiling.boxes import Box
from napari_ddm.typed import significant

# By dimension. More windows miss fewer objects, and larger ones suit larger objects.
_WINDOW_PIXELS = {2: 2**20, 3: 2**21}
_MOST_WINDOWS = 9
_CLEAR = 2  # times what noise can do; objects of half the typical contrast are found above it
_PIECE_CELLS = 2**21  # whose means are worked out at once; fewer repeat more of the work


def measure_scales(
    request: Request, objects: Objects, monitor: RunMonitor
) -> tuple[list[float], tuple[ObjectScale, ...]]:
    """Measure each channel's object size, in the unit of the spacing, and its `ObjectScale`."""
    axes, unit, sizes, scales = request.axes, min(request.spacing or (1.0,)), [], []
    geometry = request.structure.geometry
    largest = 2 * float(np.multiply(geometry.shape, geometry.spacing).max())
    for sample in read_samples(request, monitor):
        monitor.set_activity("Measuring the objects' size and contrast")
        own = [each for each in axes.solved_slices() if each.channel == sample.channel]
        windows = list(_windows(request, own, monitor))
        excess, line = sample.estimate.spectrum.coarse_excess, sample.noise
        noise = replace(line, base=excess * line.base, gain=excess * line.gain)
        first = first_scale(windows, geometry, noise, -1 if objects.dark else 1)
        if objects.size is None:
            size = significant(unit * typical_size(windows, first), 3)
        elif not 2 <= (size := value_of(objects.size, sample.channel)) / unit <= largest:
            words = f"µm, where a pixel is {unit:g}" if request.spacing else "pixels"
            raise ValueError(f"size is {size:g}, which no object here can have. It is in {words}.")
        sizes.append(size)
        scales.append(scale := with_size(windows, first, size / unit))
        if scale.clarity < _CLEAR:
            where = f" in channel {sample.channel}" if axes.channels > 1 else ""
            monitor.warn(
                f"Little stands out from the noise{where}, so faint objects will be missed. If "
                "you see some, give their size, or denoise the image first."
            )
    return sizes, tuple(scales)


def _windows(
    request: Request, own: list[ProblemSlice], monitor: RunMonitor
) -> Iterator[NDArray[Any]]:
    """A few large patches of one channel, from all over its space and time."""
    geometry = request.structure.geometry
    lengths, extents = np.array(geometry.shape), np.multiply(geometry.shape, geometry.spacing)
    while lengths.prod(dtype=float) > _WINDOW_PIXELS[len(lengths)]:
        extents = np.minimum(extents, 0.95 * extents.max())
        lengths = np.ceil(extents / geometry.spacing).astype(int).clip(1, geometry.shape)
    edges = tuple(lengths.tolist())
    frames, starts = pick_patches(
        geometry.shape, edges, len(own), most=_MOST_WINDOWS, most_along_an_axis=3
    )
    for frame, start in zip(frames, starts.tolist(), strict=True):
        monitor.check()
        yield request.source.read(own[frame].at(Box.of_shape(edges).moved(tuple(start))))


@dataclass(frozen=True, eq=False)
class RelativeContrast:
    """A lazy array of an image relative to its local means. Reads take in the halo they need."""

    shape: tuple[int, ...]
    image: Any
    axes: Axes
    scales: tuple[ObjectScale, ...]

    dtype = np.dtype(np.uint8)

    @classmethod
    def of(cls, source: Source, axes: Axes, scales: tuple[ObjectScale, ...]) -> Any:
        own = cls(source.shape, source.file or source.array, axes, scales)
        if not (file := source.file):
            return own
        return _RelativeFile(file.path, file.shape, own.dtype, file.chunks, file, own)

    def __getitem__(self, index: Any) -> NDArray[np.uint8]:
        picks = picks_of(index, self.shape)
        spans = [range(each, each + 1) if isinstance(each, int) else each for each in picks]
        region = Box(tuple(each[0] for each in spans), tuple(each[-1] + 1 for each in spans))
        values, space = np.zeros(region.shape, np.uint8), self.axes.space
        box = Box(*(tuple(end[axis] for axis in space) for end in (region.start, region.stop)))
        for where in self.axes.slices_in(region):
            if where.channel is not None:
                place, own = where.box(box), self._compute(where, box, self.scales[where.channel])
                values[place.within(region)] = own.reshape(place.shape)
        return values[*(0 if isinstance(p, int) else slice(None, None, p.step) for p in picks)]

    def _compute(self, where: ProblemSlice, box: Box, scale: ObjectScale) -> NDArray[np.uint8]:
        def read(part: Box) -> NDArray[Any]:
            check_abandoned()
            return np.asarray(self.image[where.at(part)])

        image, values = Box.of_shape(self.axes.spatial_shape), np.empty(box.shape, np.uint8)
        edge = round(_PIECE_CELLS ** (1 / len(box.shape)))
        for piece in box.pieces(tuple(edge * length for length in scale.cell)):
            values[piece.within(box)] = relative_contrast(read, piece, image, scale)
        return values


@dataclass(frozen=True, eq=False)
class _RelativeFile(ArrayView):
    """The relative contrast of an image in a file, which workers that see the file work out."""

    relative: RelativeContrast

    @property
    def modules(self) -> tuple[str, ...]:
        return (*self.inner.modules, "skimage")

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return self._read(index)  # its errors are not the file's

    def _read(self, index: Any) -> NDArray[Any]:
        return self.relative[index]
