"""Class means, which are estimated on a mosaic of the image before the run.

The run then has one energy throughout, so that `result.model` repeats it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.estimation.not_data import without_margins
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import Model
from napari_ddm.models.capabilities import Mosaic
from napari_ddm.models.operation import Operation
from napari_ddm.operators.outliers import planes_of, replace_beyond
from napari_ddm.solver.request.axes import InputArray, ProblemSlice
from napari_ddm.solver.request.options import AuxiliaryRuns, Request
from napari_ddm.solver.tuning.sampling import pick_patches, sorted_data
from napari_ddm.tiling.boxes import Box

_MOSAIC_PIXELS, _MOSAIC_PIECES = 2**20, {2: 8, 3: 4, 4: 4}
_LEAST_EDGE = {2: 16, 3: 16, 4: 4}  # of a piece, in pixels; in 4D, 16 would make 2²⁴ of them
_FAR = 2  # times the range of an image's areas, beyond which a lone pixel is a defect
_MOST_FRAMES, _MOST_VALUES = 4, 2**15
_TOL, _MOST_STEPS = 1e-5, 640  # means creep, so they need more than a run's usual tolerance


def estimate_class_means(
    model: Model, slices: Sequence[ProblemSlice], auxiliary: AuxiliaryRuns, monitor: RunMonitor
) -> Model:
    """The model with the class means of these slices of the parent's image.

    `model` has the values of all its channels.
    """
    parent = auxiliary.parent

    def solve(pixels: NDArray[Any], own: Model) -> tuple[NDArray[Any], Operation]:
        options = {"spacing": parent.structure.geometry.spacing, "tol": _TOL}
        request = auxiliary.request(pixels, own, max_iter=_MOST_STEPS, **options)
        found = auxiliary.run(replace(request, follows_iterate=True))
        return found.image, found.model

    def mosaics() -> Iterator[Mosaic]:
        for number, where in enumerate(slices):
            fraction = number / len(slices) if number else None
            monitor.set_activity("Finding the classes' means", fraction)
            mask = parent.mask and _mosaic(parent, parent.mask, where)
            yield Mosaic(_cleaned_mosaic(parent, where)[0], mask, where.channel or 0, monitor.warn)

    return model._estimate_class_means(mosaics(), solve)


def robust_samples(request: Request, samples: list[Sample]) -> list[Sample]:
    """Resample the samples' pixel values without hot pixels and margins, if any are found."""
    found = []
    for sample in samples:
        own = [each for each in request.axes.solved_slices() if each.channel == sample.channel]
        frames = [_cleaned_mosaic(request, each) for each in own[:: -(-len(own) // _MOST_FRAMES)]]
        values = np.concatenate([pixels.ravel() for pixels, _ in frames])
        values = sorted_data(values[:: values.size // _MOST_VALUES | 1])
        found.append(replace(sample, values=values) if any(c for _, c in frames) else sample)
    return found


def _cleaned_mosaic(request: Request, where: ProblemSlice) -> tuple[NDArray[Any], bool]:
    """A slice's mosaic without hot pixels and margins, and whether it had any."""
    whole = InputArray(request.source, list(range(len(request.axes.shape))))
    pixels = _mosaic(request, whole, where)
    cleaned = np.array(pixels, np.result_type(pixels.dtype, np.float32))
    planes = request.structure.geometry.as_planes(cleaned)
    planes[...] = without_margins(planes)
    # The brightest and the darkest that two by two pixels are.
    ends = (slice(1, None), slice(-1))
    corners = [planes[..., rows, columns] for rows in ends for columns in ends]
    if corners[0].size:
        top, bottom = np.minimum.reduce(corners).max(), np.maximum.reduce(corners).min()
        reach = _FAR * (top - bottom)
        for plane in planes_of(request.structure.geometry, cleaned) if reach > 0 else ():
            replace_beyond(plane, bottom - reach, top + reach)
    return cleaned, not np.array_equal(cleaned, pixels)


def _mosaic(request: Request, array: InputArray, where: ProblemSlice) -> NDArray[Any]:
    """Read all of a slice; or of a large one, a mosaic of patches from all over it, in order."""
    shape = request.axes.spatial_shape
    share = (_MOSAIC_PIXELS / math.prod(shape)) ** (1 / len(shape))
    count, least = _MOSAIC_PIECES[len(shape)], _LEAST_EDGE[len(shape)]
    usual = [max(int(share * length / count), least) for length in shape]
    edges = tuple(
        n if share >= 1 or e * count >= n else e for n, e in zip(shape, usual, strict=True)
    )
    _, starts = pick_patches(shape, edges, most_along_an_axis=count)
    grid = np.empty([len(set(along)) for along in starts.T], object)
    for place, start in zip(np.ndindex(grid.shape), starts.tolist(), strict=True):
        grid[place] = array.on(where.box(Box.of_shape(edges).moved(tuple(start)))).reshape(edges)
    return np.block(grid.tolist())
