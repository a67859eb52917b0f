"""A model's automatic values and a movie's time step, chosen from samples of the image."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import Model
from napari_ddm.models.channels import collapsed, value_of
from napari_ddm.solver.request.options import AuxiliaryRuns, Request
from napari_ddm.solver.stores.storage import TileReader
from napari_ddm.solver.tuning.class_means import robust_samples
from napari_ddm.solver.tuning.sampling import Sampler, lattice, sorted_data
from napari_ddm.solver.tuning.weight_search import Trials, best_weight, suited
from napari_ddm.solver.tuning.window import with_psf_misfit
from napari_ddm.tiling.boxes import Box

# Reading the lattice touches every chunk. Above this size the patches' values stand in for it,
# which moves the weights of ChanVese and of the L1 models with a PSF a little, and no others.
_MOST_SCANNED_PIXELS = 2**28
_TIME_STEPS = 1e3, 4.0, 2.0, 1.0, 0.5  # in pixels; at the first, frames are as good as separate
# Of the noise's variance, by which the risk must fall. Less would follow the estimate's scatter.
_LEAST_GAIN = 0.002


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
            own = suited(search, sample)
            if guess and (trials := Trials(model, own.steps, sample, auxiliary)).noisy:
                with trials.risks(guess) as risk_of:
                    weights[sample.channel] = best_weight(risk_of, guess, own)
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


def with_time_step(auxiliary: AuxiliaryRuns, monitor: RunMonitor) -> Request:
    """Return the request `auxiliary.parent` with a time step, or None, in place of "auto"."""
    request = auxiliary.parent
    if request.time_step != "auto":
        return request
    given = request.model
    samples = read_samples(dataclasses.replace(request, model=given._with_weight(None)), monitor)
    monitor.set_activity("Choosing the time step; a first run compiles for some seconds")
    model = given._filled_in(samples)
    channels = [_ChannelTrials(model, given._weight is None, each, auxiliary) for each in samples]
    apart = lowest = np.array([each.risk(_TIME_STEPS[0]) for each in channels])
    chosen = None
    for step in _TIME_STEPS[1:]:
        risks = np.array([each.risk(step) for each in channels])
        if risks.mean() > lowest.mean() + _LEAST_GAIN:
            break
        # One step serves all channels, so it must not smear any that moves.
        if risks.mean() < lowest.mean() - _LEAST_GAIN and (risks < apart + _LEAST_GAIN).all():
            chosen, lowest = step, risks
    monitor.report(
        f"Frames are smoothed together, with a time step of {chosen:g}."
        if chosen
        else "Frames are kept separate: smoothing along time would not lower the error."
    )
    return request.with_frames_apart(chosen)


class _ChannelTrials:
    """Estimates of one channel's error by time step. Each weight search starts from the last."""

    def __init__(self, model: Model, searches: bool, sample: Sample, runs: AuxiliaryRuns) -> None:
        search = model._weight_search()
        assert search
        self._search, self._searches = search._replace(halvings=1), searches
        self._trials, self._geometry = Trials(model, search.steps, sample, runs), sample.geometry
        self._weight = value_of(model._weight, sample.channel)

    def risk(self, step: float) -> float:
        if not (self._weight and self._trials.noisy):
            return 0.0
        spacing = self._geometry.stretched(step).spacing
        with self._trials.risks(self._weight, spacing) as risk_of:
            if self._searches:
                self._weight = best_weight(risk_of, self._weight, self._search)
            return risk_of(self._weight)
