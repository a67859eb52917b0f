"""The automatic time step: how far a movie is smoothed along time, by the estimated error."""

import dataclasses
import functools

import numpy as np

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.estimation.sample import Sample
from napari_ddm.models.base import Model
from napari_ddm.models.channels import value_of
from napari_ddm.solver.request.auxiliary import AuxiliaryRuns
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.automatic import read_samples
from napari_ddm.solver.tuning.weight_search import Trials, best_weight

_STEPS = 1e3, 4.0, 2.0, 1.0, 0.5  # in pixels; at the first, frames are as good as separate
# Of the noise's variance, by which the risk must fall. Less would follow the estimate's scatter.
_LEAST_GAIN = 0.002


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
    apart = lowest = np.array([each.risk(_STEPS[0]) for each in channels])
    chosen = None
    for step in _STEPS[1:]:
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
    """One channel's trials of time steps. Each search for a weight starts where the last ended."""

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
        risk_of = functools.partial(self._trials.risk, spacing=spacing)
        if self._searches:
            self._weight = best_weight(risk_of, self._weight, self._search)
        return risk_of(self._weight)
