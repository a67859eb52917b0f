"""Regions: boxes of an image that are solved as if they were the whole."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from napari_ddm.io.arrays.files import FileArray
from napari_ddm.io.arrays.views import indexed
from napari_ddm.io.opened import OpenedImage, as_dask
from napari_ddm.models.operation import Operation
from napari_ddm.solver.request.axes import Axes, InputArray
from napari_ddm.tiling.boxes import Box

AnyOperation = TypeVar("AnyOperation", bound=Operation)


def cropped(image: Any, region: Box) -> Any:
    """A lazy crop of an image. Of a region with more axes than the image, the first count."""
    if isinstance(image, OpenedImage):
        finest, metadata = cropped(image._levels[0], region), image._metadata.part(region.slices)
        return dataclasses.replace(image, _levels=[finest], _metadata=metadata)
    ndim = len(image.shape)
    if region.shape[:ndim] == tuple(image.shape):
        return image
    if isinstance(image, FileArray):
        return indexed(image, region.slices[:ndim])
    lazily_sliced = isinstance(image, np.ndarray) or hasattr(image, "dask")
    return (image if lazily_sliced else as_dask(image))[region.slices[:ndim]]


def problems_in(axes: Axes, region: Box) -> tuple[list[int], list[int]]:
    """The indices of the channels, and of the independently solved slices, that a region meets."""
    slices = enumerate(axes.solved_slices())
    met = {number: each.channel or 0 for number, each in slices if each.meets(region)}
    return sorted({*met.values()}), list(met)


def restricted(model: AnyOperation, axes: Axes, region: Box) -> AnyOperation:
    """The model for a region: with its part of any mask, and its channels' values."""
    model._check_counts(axes.channels, axes.problems)
    if region.shape == axes.shape:
        return model
    if mask := InputArray.of(model._mask, "mask", axes):
        part = Box(mask.index(region.start), mask.index(region.stop))
        model = model._with_mask(cropped(model._mask, part))
    return model._of_part(*problems_in(axes, region))
