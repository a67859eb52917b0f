"""Previews, which solve a part of the image as a run would; and a result blurred again."""

import contextlib
import itertools
import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.models.base import Model
from napari_ddm.models.operation import Operation
from napari_ddm.operators.blur import Blur
from napari_ddm.operators.convolution import Convolution
from napari_ddm.solver.loop import Canvas, rounds
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.request.regions import problems_in, restricted
from napari_ddm.solver.result import Result
from napari_ddm.solver.run import auxiliary_runs
from napari_ddm.solver.tuning.automatic import automatic_model
from napari_ddm.solver.tuning.class_means import estimate_class_means
from napari_ddm.solver.tuning.time_step import with_time_step
from napari_ddm.tiling.boxes import Box, Reach

# In the finest pixels, by dimension. It grows with the root of a weight above the automatic one.
# Wider margins come nearer the run's result; they and the limits below cost time.
_MARGINS = {2: 24, 3: 12, 4: 8}
_LEAST_MARGIN = 4  # in pixels, along any axis
_MOST_GROWTH = 4  # times the usual margin
# With the margin, by whether there is a blur.
_MOST_PIXELS, _LEAST_EDGE = {False: 2**22, True: 2**20}, 64
_MOST_FILLED_PIXELS = 2**24


class Previewer:
    """A solver of preview patches that uses the automatic parameters of the whole image.

    `request` covers the whole image, with any weight automatic. `automatic` is its model with those
    parameters filled in, and `monitor` has the messages from estimating them.
    """

    def __init__(self, request: Request, automatic: Operation, monitor: RunMonitor) -> None:
        self.request, self.automatic = request, automatic
        self.messages, self.warnings = monitor.messages, monitor.warnings
        self._class_means: tuple[object, Model] = (None, request.model)

    @classmethod
    def of_model(cls, request: Request, monitor: RunMonitor) -> "Previewer":
        """Find the time step and the model's automatic values, from a sample of the image."""
        request = with_time_step(auxiliary_runs(request, monitor), monitor)
        return cls(request, automatic_model(auxiliary_runs(request, monitor), monitor), monitor)

    def patch(self, model: Operation, view: Box) -> Box:
        """The part of a view to preview: all, or its middle if it is too large to be quick."""
        most, margins = _MOST_PIXELS[bool(self.request.structure.blur)], self._margins(model)
        while max(view.shape) > _LEAST_EDGE and self._around(view, margins).size > most:
            view = view.middle(max(int(0.9 * max(view.shape)), _LEAST_EDGE))
        return view

    def solve(
        self, model: Operation, patch: Box, monitor: RunMonitor
    ) -> Iterator[tuple[Result, tuple[slice, ...]]]:
        """Solve a padded patch, yielding each round's result (the last whole) and its crop."""
        domain = self._with_whole_holes(patch, self._margins(model))
        canvas = np.zeros(domain.shape, self.request.dtype)
        with contextlib.closing(self._rounds(model, domain, monitor, canvas)) as results:
            yield from zip(results, itertools.repeat(patch.within(domain)))

    def fit(self, result: Result, inner: tuple[slice, ...], part: Box) -> NDArray[Any]:
        """Blur the last result of `solve` again, on a part of its patch; see `fit_of`."""
        request = self._request_for(result.image, result.model._with_mask(None))
        return fit_of(request, result, part.moved(tuple(each.start for each in inner)))

    def _rounds(
        self, model: Operation, domain: Box, monitor: RunMonitor, canvas: Canvas
    ) -> Generator[Result, None, None]:
        """Solve a domain of the image as if it were the whole."""
        own = restricted(model, self.request.axes, domain)
        if isinstance(model, Model) and model._follows_iterate:
            own = self._with_class_means(model, domain, monitor)
        request = self._request_for(self.request.source.read(domain.slices), own)
        return rounds(request, monitor, canvas)

    def _reach(self) -> tuple[int, ...]:
        """The distance along each spatial axis over which the blur or an object couples pixels."""
        structure = self.request.structure
        blurred = structure.blur.margins if structure.blur else (0,) * structure.ndim
        if not structure.margin:
            return blurred
        # An open border stands in for the light from further aside.
        sides = enumerate(zip(blurred, structure.margin.before, strict=True))
        across = structure.geometry.across if structure.ndim == 3 else None
        return tuple(reach if axis == across else near for axis, (reach, near) in sides)

    def _margins(self, model: Operation) -> Reach:
        structure, (own, usual) = self.request.structure, (model._weight, self.automatic._weight)
        growth = np.clip(math.sqrt(np.max(own or 0) / (np.max(usual or 0) or 1)), 1, _MOST_GROWTH)
        margins = [0] * len(self.request.axes.shape)
        space, spacing = self.request.axes.space, structure.geometry.spacing
        for axis, step, blur in zip(space, spacing, self._reach(), strict=True):
            margins[axis] = max(round(_MARGINS[structure.ndim] * growth / step), _LEAST_MARGIN)
            margins[axis] += blur
        return Reach(tuple(margins), tuple(margins))

    def _around(self, patch: Box, margins: Reach) -> Box:
        return patch.essential_domain(margins, Box.of_shape(self.request.axes.shape))

    def _with_whole_holes(self, patch: Box, margins: Reach) -> Box:
        """Grow a patch over the masked areas it meets, which fill from all sides, plus a margin."""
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

    def _with_class_means(self, model: Model, domain: Box, monitor: RunMonitor) -> Model:
        """The model for a domain, with the class means that the run will have in its slices."""
        axes = self.request.axes
        slices = [each for each in axes.slices_in(domain) if each.channel is not None]
        if self._class_means[0] != (key := (model._with_mask(None), slices)):
            auxiliary = auxiliary_runs(self.request, monitor)
            self._class_means = key, estimate_class_means(model, slices, auxiliary, monitor)
        own = self._class_means[1]._of_part(problems_in(axes, domain)[0], list(range(len(slices))))
        return own._with_mask(restricted(model, axes, domain)._mask)

    def _request_for(self, pixels: NDArray[Any], model: Operation) -> Request:
        whole = self.request
        options = {"axes": whole.axes.names, "spacing": whole.spacing, "time_step": whole.time_step}
        return make_request(pixels, model, tol=whole.tol, max_iter=whole.max_iter, **options)


def fit_of(request: Request, result: Result, part: Box) -> NDArray[Any]:
    """The fitted image on a box: the result, blurred by any PSF. The input minus this is noise."""
    if result._fit is None and request.structure.blur and isinstance(result.model, Model):
        return _blurred_again(request, result.model, result.image, part)
    return np.asarray((result.image if result._fit is None else result._fit)[part.slices])


def _blurred_again(request: Request, model: Model, result: Any, part: Box) -> NDArray[Any]:
    """Convolve part of a result with its PSF, mirroring at the result's edges.

    With an open border this only approximates the run's own fit, which has light from outside.
    """
    fit, axes = np.array(result[part.slices], request.dtype), request.axes
    space = Box(*(tuple(ends[axis] for axis in axes.space) for ends in (part.start, part.stop)))
    whole = Box.of_shape(tuple(result.shape[axis] for axis in axes.space))
    for each in axes.solved_slices():
        if each.meets(part) and (own := request.structure.of_channel(each.channel or 0).blur):
            blur = Blur(own.psf / own.psf.sum(), request.dtype)
            box = space.essential_domain(own.reach, whole)
            in_result, in_image = model._floors(each.channel or 0)
            light = np.asarray(result[each.at(box)]) - in_result
            blurred = Convolution(blur, box.shape).apply(light)[space.within(box)]
            target = fit[each.box(space).within(part)]
            target[...] = (own.gain * blurred + in_image).reshape(target.shape)
    return fit
