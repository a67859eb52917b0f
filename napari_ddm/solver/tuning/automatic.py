"""The automatic values that a run would choose, found without running it."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import RunMonitor
from napari_ddm.models.base import Model
from napari_ddm.solver.driver.preparation import Trials
from napari_ddm.solver.driver.run import solve_auxiliary
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.sampler import Sampler, lattice
from napari_ddm.tiling.boxes import Box

# Reading the lattice touches every chunk. Above this size the patches' values stand in for it,
# which moves the weights of ChanVese and of the L1 models with a PSF a little, and no others.
_MOST_SCANNED_PIXELS = 2**28


def automatic_model(request: Request, monitor: RunMonitor) -> Model:
    monitor.report("Reading a sample of the image")
    slices, shape = request.axes.solved_slices(), request.axes.spatial_shape
    sampler, whole = Sampler(request, slices), Box.of_shape(shape)

    def read(index: tuple[int | slice, ...]) -> NDArray[np.float64]:
        monitor.check()
        if not np.isfinite(pixels := request.source.read(index).astype(float)).all():
            raise ValueError("image has pixels that are NaN or infinite. Fill them by inpainting.")
        return pixels

    for where, patches in zip(slices, sampler.patches, strict=True):
        for number, patch in enumerate(patches.stack):
            patch[...] = read(where.at(patches.box(number)))

    def values_of(number: int) -> NDArray[np.float64]:
        if math.prod(shape) > _MOST_SCANNED_PIXELS:
            return np.sort(sampler.patches[number].stack.ravel()[::61].astype(float))
        return np.sort(read(slices[number].indexed(lattice(whole, shape))), axis=None)

    trials = Trials(request, monitor, functools.partial(solve_auxiliary, monitor))
    return trials.filled_in(sampler.samples(values_of))
