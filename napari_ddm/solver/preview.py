"""Previews: what a run would give on a part of the image, from that part and a margin."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.source import Source
from napari_ddm.models.base import Model
from napari_ddm.models.capabilities import PixelInputs
from napari_ddm.solver.counting.normalising import planned
from napari_ddm.solver.driver.loop import rounds
from napari_ddm.solver.driver.run import auxiliary_runs
from napari_ddm.solver.fit import fit_of
from napari_ddm.solver.request.options import ObjectPlan, Request, make_request
from napari_ddm.solver.request.regions import problems_in, restricted
from napari_ddm.solver.result import Result
from napari_ddm.solver.tuning.automatic import automatic_model
from napari_ddm.solver.tuning.following import settled
from napari_ddm.solver.tuning.time_step import with_time_step
from napari_ddm.tiling.boxes import Box, Reach

# In the finest pixels, by dimension. It grows with the root of a weight above the automatic one.
# Wider margins come nearer the run's result; they and the limits below cost time.
_MARGINS, _LEAST_MARGIN, _MOST_GROWTH = {2: 24, 3: 12}, 4, 4
# With the margin, by whether there is a blur.
_MOST_PIXELS, _LEAST_EDGE = {False: 2**22, True: 2**20}, 64
_MOST_FILLED_PIXELS = 2**24


class Previewer:
    """A solver of patches, which keeps the whole image's automatic values.

    `request` is for all of it, with any weight automatic.
    """

    def __init__(self, request: Request, monitor: RunMonitor) -> None:
        request = with_time_step(auxiliary_runs(request, monitor), monitor)
        self.request = request = planned(request, monitor)
        self.automatic = request.model
        if not request.objects:
            self.automatic = automatic_model(auxiliary_runs(request, monitor), monitor)
        self.findings, self.notices = monitor.findings, monitor.notices
        self._followed: tuple[object, Model] = (None, self.automatic)

    def patch(self, model: Model, view: Box) -> Box:
        """The view, or its middle if it is too large to be solved quickly."""
        most, margins = _MOST_PIXELS[bool(self.request.structure.blur)], self._margins(model)
        while max(view.shape) > _LEAST_EDGE and self._around(view, margins).size > most:
            view = view.middle(max(int(0.9 * max(view.shape)), _LEAST_EDGE))
        return view

    def solve(
        self, model: Model, patch: Box, monitor: RunMonitor
    ) -> Iterator[tuple[Result, tuple[slice, ...]]]:
        """Each round's result, and where the patch lies in it. The last is whole."""
        domain = self._with_whole_holes(patch, self._margins(model))
        own = restricted(model, self.request.axes, domain)
        if model._follows_iterate:
            own = self._settled(model, domain, monitor)
        request = self._request_for(self.request.source.read(domain.slices), own)
        if plan := self.request.objects:
            channels, _ = problems_in(self.request.axes, domain)
            relative = Source(plan.relative.read(domain.slices))
            foreground = restricted(plan.foreground, self.request.axes, domain)
            own_plan = ObjectPlan(relative, foreground, tuple(plan.scales[n] for n in channels))
            request = replace(request, objects=own_plan)
        with contextlib.closing(
            rounds(request, monitor, np.zeros(domain.shape, request.dtype))
        ) as r:
            yield from zip(r, itertools.repeat(patch.within(domain)))

    def fit(self, result: Result, inner: tuple[slice, ...], part: Box) -> NDArray[Any]:
        """`fit_of` the last result of `solve`, on a part of its patch."""
        request = self._request_for(result.image, result.model._with_pixel_inputs(PixelInputs()))
        return fit_of(request, result, part.moved(tuple(each.start for each in inner)))

    def _margins(self, model: Model) -> Reach:
        structure, (own, usual) = self.request.structure, (model._weight, self.automatic._weight)
        growth = np.clip(math.sqrt(np.max(own or 0) / (np.max(usual or 0) or 1)), 1, _MOST_GROWTH)
        blurred = structure.blur.margins if structure.blur else (0,) * structure.ndim
        if structure.margin:  # an open border stands in for the light from further aside
            sides = enumerate(zip(blurred, structure.margin.before, strict=True))
            across = structure.geometry.across if structure.ndim == 3 else None
            blurred = tuple(reach if axis == across else near for axis, (reach, near) in sides)
        if plan := self.request.objects:  # so that objects are seen whole
            blurred = tuple(map(math.ceil, np.max([each.pixels(1) for each in plan.scales], 0)))
        margins = [0] * len(self.request.axes.shape)
        spaces = zip(self.request.axes.space, structure.geometry.spacing, blurred, strict=True)
        for axis, step, blur in spaces:
            margins[axis] = max(round(_MARGINS[structure.ndim] * growth / step), _LEAST_MARGIN)
            margins[axis] += blur
        return Reach(tuple(margins), tuple(margins))

    def _around(self, patch: Box, margins: Reach) -> Box:
        return patch.essential_domain(margins, Box.of_shape(self.request.axes.shape))

    def _with_whole_holes(self, patch: Box, margins: Reach) -> Box:
        """A hole is filled from all its sides, so the margin begins beyond those in the patch."""
        holes, domain = patch, self._around(patch, margins)
        while self.request.structure.fills_holes and domain.size < _MOST_FILLED_PIXELS:
            missing, mask = np.isnan(self.request.source.read(domain.slices)), self.request.mask
            missing |= mask.on(domain) != 0 if mask else False
            labels, _ = ndimage.label(missing)
            met = np.isin(labels, labels[patch.within(domain)]) & (labels > 0)
            for found in ndimage.find_objects(met.view(np.uint8)):
                holes |= domain.part(found)
            if domain == (domain := self._around(holes, margins)):
                break
        return domain

    def _settled(self, model: Model, domain: Box, monitor: RunMonitor) -> Model:
        """For the domain, with the class means that the run will have in these slices."""
        axes = self.request.axes
        slices = [each for each in axes.slices_in(domain) if each.channel is not None]
        if self._followed[0] != (key := (model._with_pixel_inputs(PixelInputs()), slices)):
            found = settled(model, slices, auxiliary_runs(self.request, monitor), monitor)
            self._followed = key, found
        own = self._followed[1]._of_part(problems_in(axes, domain)[0], list(range(len(slices))))
        return own._with_pixel_inputs(restricted(model, axes, domain)._pixel_inputs())

    def _request_for(self, pixels: NDArray[Any], model: Model) -> Request:
        whole = self.request
        options = {"axes": whole.axes.names, "spacing": whole.spacing, "time_step": whole.time_step}
        return make_request(pixels, model, tol=whole.tol, max_iter=whole.max_iter, **options)
