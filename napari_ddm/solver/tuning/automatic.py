"""A model's automatic values, chosen from samples of the image."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import Model
from napari_ddm.models.channels import collapsed, of_channel, value_of
from napari_ddm.solver.request.options import AuxiliaryRuns, Request
from napari_ddm.solver.stores.storage import TileReader
from napari_ddm.solver.tuning.class_means import robust_samples
from napari_ddm.solver.tuning.sampling import Sampler, lattice, sorted_data
from napari_ddm.solver.tuning.trials import Trials
from napari_ddm.solver.tuning.weight_search import best_weight
from napari_ddm.solver.tuning.window import with_psf_misfit
from napari_ddm.tiling.boxes import Box

# Reading the lattice touches every chunk. Above this size the patches' values stand in for it,
# which moves the weights of ChanVese and of the L1 models with a PSF a little, and no others.
_MOST_SCANNED_PIXELS = 2**28
_HOT_PIXELS = (
    "Some lone pixels are far brighter than their neighbours. The weight was chosen without them. "
    "If they are hot pixels, remove them first: denoising does not."
)


def filled_in(samples: list[Sample], auxiliary: AuxiliaryRuns, monitor: RunMonitor) -> Model:
    """The model of `auxiliary.parent` with automatic parameters set, after any weight search."""
    given = auxiliary.parent.model
    if given._follows_iterate and given._weight is None:
        samples = robust_samples(auxiliary.parent, samples)
    samples = [with_psf_misfit(auxiliary.parent, each) for each in samples]
    model, search = given._filled_in(samples), given._weight_search()
    for text, is_warning in model._messages_on_samples(samples) if model is not given else ():
        monitor.report(text, is_warning=is_warning)
    if given._weight is None and search is not None:
        monitor.set_activity("Choosing the weight; a first run compiles for some seconds")
        weights = [value_of(model._weight, sample.channel) for sample in samples]
        for sample, guess in zip(samples, weights, strict=True):
            if not guess:
                continue
            if (trials := Trials(model, search.steps, sample, auxiliary, hold_out=True)).noisy:
                choice = best_weight(trials, guess, search.refinements)
                weights[sample.channel] = choice.weight
                name = of_channel(sample.channel, len(samples))
                if trials.has_hot_pixels:
                    monitor.report(name + _HOT_PIXELS)
                if choice.warning:
                    monitor.warn(name + choice.warning)
        model = model._with_weight(collapsed(weights))
    return model._strengthened(given)


def automatic_model(auxiliary: AuxiliaryRuns, monitor: RunMonitor) -> Model:
    """The model that `auxiliary.parent` would solve, found without reading all of the image."""
    return filled_in(read_samples(auxiliary.parent, monitor), auxiliary, monitor)


def read_samples(request: Request, monitor: RunMonitor) -> list[Sample]:
    """Read each channel's sample for parameter estimation, as `survey` would, but without tiles."""
    monitor.set_activity("Reading a sample of the image")
    slices, shape = request.axes.solved_slices(), request.axes.spatial_shape
    sampler, reader = Sampler(request, slices), TileReader(request)

    def read(index: tuple[int | slice, ...]) -> NDArray[Any]:
        monitor.check()
        pixels = reader.pixels(index)()
        allowed = np.isnan(pixels) & request.structure.accepts_missing
        if not (np.isfinite(pixels) | allowed).all():
            raise ValueError("image has pixels that are NaN or infinite. Fill them by inpainting.")
        return pixels

    for where, patches in zip(slices, sampler.patches, strict=True):
        for number in range(len(patches.starts)):
            patches.stack[number] = read(where.at(patches.box(number)))

    def values_of(number: int) -> NDArray[np.float64]:
        if math.prod(shape) > _MOST_SCANNED_PIXELS:
            return sorted_data(sampler.patches[number].stack.ravel()[::61])
        return sorted_data(read(slices[number].indexed(lattice(Box.of_shape(shape), shape))))

    return sampler.samples(values_of)
