"""Regions: boxes of an image that are solved as if they were the whole."""

import dataclasses
from typing import Any

import numpy as np

from napari_ddm.io.opened import OpenedImage, as_dask
from napari_ddm.models.base import Model
from napari_ddm.models.capabilities import PixelInputs
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.input_arrays import InputArray
from napari_ddm.tiling.boxes import Box


def cropped(image: Any, region: Box) -> Any:
    """Nothing is read. Of a region with more axes than the image, the first count."""
    if isinstance(image, OpenedImage):
        return dataclasses.replace(image, _levels=image._levels[:1])._part(region.slices)
    ndim = len(image.shape)
    if region.shape[:ndim] == tuple(image.shape):
        return image
    lazily_sliced = isinstance(image, np.ndarray) or hasattr(image, "dask")
    return (image if lazily_sliced else as_dask(image))[region.slices[:ndim]]


def problems_in(axes: Axes, region: Box) -> tuple[list[int], list[int]]:
    """The numbers of the channels, and of the problems, that a region meets."""
    met = {
        number: each.channel or 0
        for number, each in enumerate(axes.solved_slices())
        if each.meets(region)
    }
    return sorted({*met.values()}), list(met)


def restricted(model: Model, axes: Axes, region: Box) -> Model:
    """The model for a region: with its part of each per-pixel input, and its channels' values."""
    model._check_counts(axes.channels, axes.problems)
    if region.shape == axes.shape:
        return model
    inputs = model._pixel_inputs()._asdict()
    for name, given in inputs.items():
        if array := InputArray.of(given, name, axes):
            inputs[name] = cropped(given, Box(array.index(region.start), array.index(region.stop)))
    return model._with_pixel_inputs(PixelInputs(**inputs))._of_part(*problems_in(axes, region))
