"""`Objects` from end to end: normalise the image, solve for its foreground, and number that."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.machine import usable_cores, usable_memory
from napari_ddm.models.channels import collapsed
from napari_ddm.models.counted_objects import Objects
from napari_ddm.models.operation import Operation
from napari_ddm.models.regularisers import GRADIENT
from napari_ddm.objects.channels import Channel, channels_of_request
from napari_ddm.objects.colour import in_grey
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.objects.normalising import RelativeContrast, measure_scales
from napari_ddm.objects.numbering import Numbering
from napari_ddm.objects.table import Table
from napari_ddm.solver.loop import Canvas, rounds
from napari_ddm.solver.preview import Previewer
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.request.regions import problems_in, restricted
from napari_ddm.solver.result import Result
from napari_ddm.solver.stores.storage import Storage
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.geometry import Geometry

# Shares of the typical diameter: the weight without noise, and the most that spares small objects.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.015, 0.125
_FOR_SPOTS = 1e-3
_DIM = 0.6  # of the typical contrast: the weight is for the noise in such an object


@dataclass(frozen=True)
class ObjectSearch:
    """A request for objects, once the image has been normalised."""

    objects: Objects  # with its size filled in
    measured: list[Channel]  # in which the objects are measured
    foreground: Request  # for the model that is solved, on the image's relative contrast
    scales: tuple[ObjectScale, ...]  # of each channel

    def rounds(
        self, monitor: RunMonitor, canvas: Canvas | None = None
    ) -> Generator[Result, None, None]:
        """Yield the foreground after each round. The last result has the labels and the table."""
        return rounds(self.foreground, monitor, canvas, self._number)

    def _number(self, storage: Storage, field: NDArray[Any] | None) -> tuple[Any, Table]:
        numbering = Numbering(storage, field, self.measured, self.scales, self.objects)
        return numbering.labels, numbering.run()


def normalize_for_objects(request: Request, objects: Objects, monitor: RunMonitor) -> ObjectSearch:
    """Measure the objects' size and contrast on a sample. No other pixel is read yet."""
    measured = channels_of_request(request)
    request, sought = in_grey(request, objects, monitor)
    sizes, scales = measure_scales(request, sought, monitor)
    if objects.size is None:
        objects = objects._replace(size=collapsed(sizes))
    memory = usable_memory(request.memory) // (request.workers or usable_cores())
    relative = RelativeContrast(request.source.array, request.axes, scales, memory).source
    model = request.model._with_weight(collapsed([*map(_weight_for, scales)]))
    if any(spots := [scale.are_spots for scale in scales]):  # for the methods text
        request = replace(request, link=request.link | {"spots": spots})
    foreground = replace(request, source=relative, operation=objects, model=model)
    return ObjectSearch(objects, measured, foreground, scales)


def _weight_for(scale: ObjectScale) -> float:
    """The segmentation's regulariser weight for one channel: as for `ChanVese`, at contrast 1."""
    if scale.are_spots:  # each has been judged already
        return _FOR_SPOTS
    norm = GRADIENT.norm(Geometry((), scale.spacing))
    against_noise = 3.4 * math.sqrt(scale.noise.base) / (_DIM * scale.contrast) / norm
    weight = math.hypot(_LEAST_WEIGHT * scale.size, against_noise)
    return min(weight, _MOST_WEIGHT * scale.size)


class ObjectPreviewer(Previewer):
    """A finder of the objects in patches, with the whole image's size and contrast."""

    def __init__(self, request: Request, objects: Objects, monitor: RunMonitor) -> None:
        if request.colour:
            raise ValueError(
                "A colour picture has no preview. Press Run, on a region if it is large."
            )
        self._search = normalize_for_objects(request, objects, monitor)
        super().__init__(request, self._search.objects, monitor)

    def _reach(self) -> tuple[int, ...]:
        return tuple(map(math.ceil, np.max([each.pixels(1) for each in self._search.scales], 0)))

    def _rounds(
        self, model: Operation, domain: Box, monitor: RunMonitor, canvas: Canvas
    ) -> Generator[Result, None, None]:
        whole, axes = self._search, self.request.axes
        objects = restricted(cast(Objects, model), axes, domain)
        request = self._request_for(whole.foreground.source.read(domain.slices), objects)
        foreground = replace(request, model=restricted(whole.foreground.model, axes, domain))
        scales = tuple(whole.scales[channel] for channel in problems_in(axes, domain)[0])
        return ObjectSearch(objects, [], foreground, scales).rounds(monitor, canvas)
