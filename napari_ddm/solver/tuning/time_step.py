"""The choice of how far to smooth a movie along time, if at all."""

import dataclasses
import math

import numpy as np

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.estimation.events import brief_event
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import Model
from napari_ddm.models.channels import value_of
from napari_ddm.solver.request.options import AuxiliaryRuns, Request
from napari_ddm.solver.stores.storage import TileReader
from napari_ddm.solver.tuning.automatic import read_samples
from napari_ddm.solver.tuning.sampling import pick_patches
from napari_ddm.solver.tuning.trials import Trials
from napari_ddm.solver.tuning.weight_search import checked_weight
from napari_ddm.tiling.boxes import Box

_TIME_STEPS = 1e3, 4.0, 2.0, 1.0, 0.5  # in pixels; at the first, frames are as good as separate
# Of the noise's variance, by which the risk must fall. Less would follow the estimate's scatter.
_LEAST_GAIN = 0.002
# Events are sought in pieces of so many frames and pixels, and in so many pixels in all.
_PIECE_FRAMES, _PIECE_EDGES, _MOST_SEARCHED = 32, {3: 256, 4: 48}, 2**27


def with_time_step(auxiliary: AuxiliaryRuns, monitor: RunMonitor) -> Request:
    """Return the request `auxiliary.parent` with a time step, or None, in place of "auto"."""
    request = auxiliary.parent
    if request.time_step != "auto":
        return request
    unweighted = dataclasses.replace(request, model=request.model._with_weight(None))
    samples = read_samples(unweighted, monitor)
    event, share = _search_for_events(request, samples, monitor)
    monitor.set_activity("Choosing the time step; a first run compiles for some seconds")
    step = None if event else _best_step(samples, auxiliary)
    if step is None:
        why = event or "smoothing along time would not lower the error"
        monitor.report(f"Frames are kept separate: {why}.")
    else:
        monitor.report(f"Frames are smoothed together, with a time step of {step:g}.")
    if step and share < 1:
        monitor.warn(
            f"Only {100 * share:.2g}% of this large movie was searched for brief events, "
            "which smoothing along time flattens. If it may have any, keep the frames apart."
        )
    return request.with_frames_apart(step)


def _best_step(samples: list[Sample], auxiliary: AuxiliaryRuns) -> float | None:
    """The time step with the least estimated error, or None if separate frames have it."""
    given = auxiliary.parent.model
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
    return chosen


def _search_for_events(
    request: Request, samples: list[Sample], monitor: RunMonitor
) -> tuple[str | None, float]:
    """Words on the first brief event in a movie, if any, and the share of it that is searched."""
    geometry, slices = request.structure.geometry, request.axes.solved_slices()
    assert geometry.time is not None
    edges = [_PIECE_EDGES[len(geometry.shape)]] * len(geometry.shape)
    edges[geometry.time] = _PIECE_FRAMES
    piece = Box.of_shape(tuple(map(min, edges, geometry.shape)))
    most = _MOST_SEARCHED // piece.size
    owners, starts = pick_patches(geometry.shape, piece.shape, len(slices), most=most)
    pieces = len(slices) * math.prod(-(-n // e) for n, e in zip(geometry.shape, edges, strict=True))
    reader, share = TileReader(request), len(starts) / pieces
    order = sorted(range(len(edges)), key=lambda n: (n != geometry.time, n != geometry.across))
    names = [request.axes.names[request.axes.space[axis]].lower() for axis in order]
    for done, (owner, start) in enumerate(zip(owners, starts, strict=True)):
        monitor.check()
        monitor.set_activity("Looking for brief events", done / len(starts))
        where, channel = slices[owner], slices[owner].channel or 0
        pixels = reader.pixels(where.at(piece.moved(tuple(start.tolist()))))()
        frames = geometry.as_planes(pixels)
        if found := brief_event(frames, samples[channel].estimate, len(starts) * piece.size):
            places = zip(names, start[order] + found, strict=True)
            at = ", ".join(f"{name}={index}" for name, index in places)
            at += f" in channel {channel + 1}" if len(samples) > 1 else ""
            return f"smoothing along time could flatten a brief or fast change near {at}", share
    return None, share


class _ChannelTrials:
    """Estimates of one channel's error by time step. Each weight search starts from the last."""

    def __init__(self, model: Model, searches: bool, sample: Sample, runs: AuxiliaryRuns) -> None:
        search = model._weight_search()
        assert search
        self._trials = Trials(model, search.steps, sample, runs, hold_out=False)
        self._searches, self._geometry = searches, sample.geometry
        self._weight = value_of(model._weight, sample.channel)

    def risk(self, step: float) -> float:
        if not (self._weight and self._trials.noisy):
            return 0.0
        with self._trials.risks(self._geometry.stretched(step).spacing) as risks_of:
            if self._searches:
                self._weight = checked_weight(risks_of, self._weight, 0).weight
            return risks_of(self._weight).stein
