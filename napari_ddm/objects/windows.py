"""Windows: a few large patches of each channel, on which its objects' scale is estimated."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.models.counted_objects import Foreground
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.objects.typical import first_scale
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.automatic import read_samples
from napari_ddm.solver.tuning.sampling import pick_patches
from napari_ddm.tiling.boxes import Box

# By dimension. More windows miss fewer objects, and larger ones suit larger objects.
_WINDOW_PIXELS = {2: 2**20, 3: 2**21}
_MOST_WINDOWS = 9


def check_room(request: Request) -> None:
    """Refuse an image that the whole disk could not hold, before its slices are listed."""
    if request.output:
        folder = next(each for each in request.output.work_path.parents if each.exists())
        needed = math.prod(request.axes.shape) * request.dtype.itemsize
        if needed > (size := shutil.disk_usage(folder).total):
            raise ValueError(
                f"This run needs over {needed / 1e9:.3g} GB of disk space in {str(folder)!r}, and "
                f"that disk has {size / 1e9:.3g} GB in all. Is the image's shape, "
                f"{request.axes.shape}, right?"
            )


def sampled_channels(
    request: Request, sign: int, monitor: RunMonitor
) -> Iterator[tuple[list[NDArray[Any]], ObjectScale]]:
    """Each channel's windows, and a scale with its noise but as yet without a size or contrast."""
    for sample in read_samples(replace(request, model=Foreground()), monitor):  # which wants one
        monitor.set_activity("Measuring the objects' size and contrast")
        windows = list(read_windows(request, sample.channel, monitor))
        noise = sample.noise.times(sample.estimate.spectrum.coarse_excess)
        yield windows, first_scale(windows, request.structure.geometry, noise, sign)


def read_windows(request: Request, channel: int, monitor: RunMonitor) -> Iterator[NDArray[Any]]:
    """Read patches of one channel, from all over its space and time."""
    geometry = request.structure.geometry
    own = [each for each in request.axes.solved_slices() if each.channel == channel]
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


def size_in_pixels(size: float, request: Request, least: float) -> float:
    """Convert a diameter that a user gave to the finest pixels, or refuse it as impossible."""
    geometry, unit = request.structure.geometry, min(request.spacing or (1.0,))
    if not least <= size / unit <= 2 * np.multiply(geometry.shape, geometry.spacing).max():
        words = f"µm, where a pixel is {unit:g}" if request.spacing else "pixels"
        raise ValueError(f"size is {size:g}, which no object here can have. It is in {words}.")
    return size / unit
