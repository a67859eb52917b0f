"""Values that follow the iterate, such as class means. They are settled before the run.

The run then has one energy throughout, so that `result.model` repeats it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.estimation.not_data import without_outliers
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import Model
from napari_ddm.models.capabilities import Mosaic, PixelInputs
from napari_ddm.solver.request.auxiliary import AuxiliaryRuns
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.input_arrays import InputArray
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.sampler import sorted_data
from napari_ddm.tiling.boxes import Box

_MOSAIC_PIXELS, _MOSAIC_PIECES = 2**20, {2: 8, 3: 4}
_MOST_FRAMES, _MOST_VALUES = 4, 2**15
_TOL, _MOST_STEPS = 1e-5, 640  # means creep, so they need more than a run's usual tolerance


def settled(
    model: Model, slices: Sequence[ProblemSlice], auxiliary: AuxiliaryRuns, monitor: RunMonitor
) -> Model:
    """With the values for these slices of the parent's image. `model` has all its channels."""
    parent = auxiliary.parent

    def solve(pixels: NDArray[Any], own: Model) -> tuple[NDArray[Any], Model]:
        options = {"spacing": parent.structure.geometry.spacing, "tol": _TOL}
        request = auxiliary.request(pixels, own, max_iter=_MOST_STEPS, **options)
        found = auxiliary.run(replace(request, follows_iterate=True))
        return found.image, found.model

    def mosaics() -> Iterator[Mosaic]:
        for number, where in enumerate(slices):
            monitor.report("Finding the classes' means", number / len(slices) if number else None)
            arrays = parent.mask, parent.local_weight
            inputs = PixelInputs(*(each and _mosaic(parent, each, where) for each in arrays))
            yield Mosaic(_cleaned(parent, where)[0], inputs, where.channel or 0)

    return model._settled(mosaics(), solve)


def robust_samples(request: Request, samples: list[Sample]) -> list[Sample]:
    """With values that are free of hot pixels and margins, where there are any."""
    found = []
    for sample in samples:
        own = [each for each in request.axes.solved_slices() if each.channel == sample.channel]
        frames = [_cleaned(request, each) for each in own[:: -(-len(own) // _MOST_FRAMES)]]
        values = np.concatenate([pixels.ravel() for pixels, _ in frames])
        values = sorted_data(values[:: values.size // _MOST_VALUES | 1])
        found.append(replace(sample, values=values) if any(c for _, c in frames) else sample)
    return found


def _cleaned(request: Request, where: ProblemSlice) -> tuple[NDArray[Any], bool]:
    """And whether anything was changed."""
    whole = InputArray(request.source, list(range(len(request.axes.shape))))
    pixels = _mosaic(request, whole, where)
    cleaned = np.array(pixels, np.result_type(pixels.dtype, np.float32))
    planes = request.structure.geometry.as_planes(cleaned)
    planes[...] = without_outliers(planes)
    return cleaned, not np.array_equal(cleaned, pixels)


def _mosaic(
    request: Request, array: InputArray, where: ProblemSlice, *chosen: slice
) -> NDArray[Any]:
    """All of a slice, or pieces from all over a large one."""
    shape = request.axes.spatial_shape
    if (axis := len(chosen)) == len(shape):
        box = Box.of_shape(shape).part(chosen)
        region = where.box(box)
        return np.broadcast_to(array.on(region), region.shape).reshape(box.shape)
    parts = [_mosaic(request, array, where, *chosen, part) for part in _spread_out(shape)[axis]]
    return np.concatenate(parts, axis)


def _spread_out(shape: tuple[int, ...]) -> list[list[slice]]:
    """Along each axis, evenly spaced stretches. Together they make a bounded sample."""
    share = (_MOSAIC_PIXELS / math.prod(shape)) ** (1 / len(shape))
    count = _MOSAIC_PIECES[len(shape)]
    cuts = []
    for length in shape:
        edge = max(int(share * length / count), 16)
        starts = ((2 * n + 1) * length // (2 * count) - edge // 2 for n in range(count))
        whole = share >= 1 or edge * count >= length
        cuts.append([slice(0, length)] if whole else [slice(at, at + edge) for at in starts])
    return cuts
