"""The one window of a stack on which a PSF is tested: a bounded read of a stack of any size."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.estimation.sample import Sample
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.sampling import pick_patches
from napari_ddm.tiling.boxes import Box

_MOST_CANDIDATES = 24  # more would find rarer objects, and take longer to read
_LOOKS = 0.25, 0.5, 0.75  # the planes by which a candidate is judged, as shares of its depth


def read_window(
    read: Callable[[Box], NDArray[Any]], shape: tuple[int, ...], edges: tuple[int, ...]
) -> NDArray[Any]:
    """Read the window with the most contrast among some all over a stack whose axes are z, y, x."""

    def contrast(box: Box) -> float:
        planes = (box.layer(0, box.start[0] + int(share * edges[0])) for share in _LOOKS)
        pixels = np.concatenate([read(each) for each in planes]).astype(float)
        pixels = ndimage.median_filter(np.where(np.isfinite(pixels), pixels, 0), (1, 3, 3))
        # Zeros are a margin's fill, whose edge is no contrast.
        return float(pixels[pixels != 0].std() * np.mean(pixels != 0) ** 2) if pixels.any() else 0.0

    _, starts = pick_patches(shape, edges, most=_MOST_CANDIDATES)
    middle = np.subtract(shape, edges) // 2  # where people put their specimen
    places = dict.fromkeys(tuple(start.tolist()) for start in (middle, *starts))
    return read(max(map(Box.of_shape(edges).moved, places), key=contrast))


def with_psf_misfit(request: Request, sample: Sample) -> Sample:
    """A channel's sample with the misfit of its PSF to its first stack, if the model tests that."""
    geometry = sample.geometry

    def read_best(edges: tuple[int, ...]) -> NDArray[Any]:
        stack = request.axes.solved_slices()[sample.problems[0]]
        order = [geometry.across, *(axis for axis in range(3) if axis != geometry.across)]

        def read(box: Box) -> NDArray[Any]:
            slices = tuple(box.slices[order.index(axis)] for axis in range(3))
            return geometry.as_planes(request.source.read(stack.indexed(slices)))

        return read_window(read, tuple(geometry.shape[axis] for axis in order), edges)

    misfit = request.model._psf_misfit(request.structure.of_channel(sample.channel), read_best)
    return sample if misfit is None else replace(sample, psf_misfit=misfit)
