"""The image that a result behind a blur would give: what is left of the real one is noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.models.base import Model
from napari_ddm.operators.blur import Blur
from napari_ddm.operators.convolution import Convolution
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.tiling.boxes import Box


def fit_of(request: Request, result: Result, part: Box) -> NDArray[Any]:
    """On a part of the result. Without a blur, it is the result itself."""
    if result._fit is None and request.structure.blur:
        return _blurred_again(request, result.model, result.image, part)
    return np.asarray((result.image if result._fit is None else result._fit)[part.slices])


def _blurred_again(request: Request, model: Model, result: Any, part: Box) -> NDArray[Any]:
    """With mirrors at the result's sides.

    With an open border that is only near the run's own fit, which has the light from beyond them.
    """
    fit, axes = np.array(result[part.slices], request.dtype), request.axes
    space = Box(*(tuple(ends[axis] for axis in axes.space) for ends in (part.start, part.stop)))
    whole = Box.of_shape(tuple(result.shape[axis] for axis in axes.space))
    for each in axes.solved_slices():
        if each.meets(part) and (own := request.structure.of_channel(each.channel or 0).blur):
            blur, box = (
                Blur(own.psf / own.psf.sum(), request.dtype),
                space.essential_domain(own.reach, whole),
            )
            in_result, in_image = model._floors(each.channel or 0)
            light = np.asarray(result[each.at(box)]) - in_result
            blurred = Convolution(blur, box.shape).apply(light)[space.within(box)]
            target = fit[each.box(space).within(part)]
            target[...] = (own.gain * blurred + in_image).reshape(target.shape)
    return fit
