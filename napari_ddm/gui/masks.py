"""Masks and regions: what is drawn in a Labels or Shapes layer, on the pixels of an image."""

import functools
import math
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import in_units, shape_of, unwrapped
from napari_ddm.tiling.boxes import Box

_STROKES = ("line", "path")


def mask_from(layer: Labels | Shapes, source: Image) -> Any:
    """The mask for `Inpainting` that a layer shows.

    Parameters
    ----------
    layer : napari.layers.Labels or Shapes
        Areas are filled, and lines count as wide as they look. A layer of fewer dimensions than
        the image covers every slice, as it does in the viewer.
    source : napari.layers.Image
        The image to be filled in.

    Returns
    -------
    array
        Not zero where pixels are covered.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> from napari.layers import Image, Labels
    >>> int(ddm.mask_from(Labels(np.eye(9, dtype=int)), Image(np.ones((9, 9)))).sum())
    9
    """
    layer, source = unwrapped(layer), unwrapped(source)
    if not isinstance(layer, Labels | Shapes) or not isinstance(source, Image):
        raise TypeError("mask_from takes a Labels or Shapes layer, and then an Image layer.")
    shape = tuple(finest_data(source).shape[: source.ndim])
    if layer.ndim > source.ndim:
        raise ValueError(f"The mask has {layer.ndim} dimensions, but the image {source.ndim}.")
    mask = _rasterise(layer, source, shape) if isinstance(layer, Shapes) else finest_data(layer)
    if isinstance(mask, np.ndarray):
        mask = mask != 0  # a copy, for the user may go on painting
    if mask.shape == shape[-layer.ndim :] != shape:
        return np.broadcast_to(mask, shape)
    return mask


def region_from(layer: Shapes, source: Image) -> Box:
    """The box around all shapes. It is whole along the axes that they do not extend along."""
    points = np.array([_on_source(layer, source, each) for shape in layer.data for each in shape])
    if not len(points):
        raise ValueError(f"Draw the region in the layer {layer.name!r} first.")
    whole = Box.of_shape(shape_of(source))
    start, stop = list(whole.start), list(whole.stop)
    for axis, places in enumerate(points.round(6).T, source.ndim - points.shape[1]):
        if np.ptp(places):
            start[axis], stop[axis] = math.ceil(places.min()), math.floor(places.max()) + 1
    if not (region := Box(tuple(start), tuple(stop)) & whole):
        raise ValueError(f"The region in {layer.name!r} lies outside the image.")
    return region


def _on_source(layer: Shapes, source: Image, point: NDArray[Any]) -> NDArray[Any]:
    hidden = max(source.ndim - layer.ndim, 0)
    own = in_units(layer.data_to_world(point), layer.units, source.units)
    world = (*[0] * hidden, *own)[-source.ndim :]
    return np.array(source.world_to_data(world)[hidden:])


def _rasterise(layer: Shapes, source: Image, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The shapes on the source's pixels: areas filled, and strokes as wide as they look."""
    hidden = source.ndim - layer.ndim

    on_source = functools.partial(_on_source, layer, source)
    mask = np.zeros(shape[hidden:], bool)
    origin = np.zeros(layer.ndim)
    zoom = np.linalg.norm(on_source(np.eye(layer.ndim)[-1]) - on_source(origin))
    for points, kind, width in zip(layer.data, layer.shape_type, layer.edge_width, strict=True):
        vertices = np.array([on_source(point) for point in points]).round(6)
        radius = zoom * width / 2 if kind in _STROKES else 0
        # Draw in the shape's own surroundings, not on a copy of the whole image.
        start = np.floor(vertices.min(axis=0) - radius - 1).astype(int)
        stop = np.ceil(vertices.max(axis=0) + radius + 2).astype(int)
        drawn = Shapes([vertices - start], shape_type=kind).to_masks(tuple(stop - start))[0]
        if radius > 0.5:
            extended = np.ptp(vertices, axis=0) > 0
            extended[-2:] = True
            sampling = np.where(extended, 1, radius + 1)  # a stroke stays in its slice
            drawn = ndimage.distance_transform_edt(~drawn, sampling) <= radius
        low, high = np.clip(start, 0, mask.shape), np.clip(stop, 0, mask.shape)
        if (high > low).all():
            inside = drawn[tuple(map(slice, low - start, high - start))]
            mask[tuple(map(slice, low, high))] |= inside
    return mask
