"""A mask from a Labels or Shapes layer."""

from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.gui.layers import finest_data

_STROKES = ("line", "path")


def mask_from(layer: Labels | Shapes, source: Image) -> Any:
    """A layer of fewer dimensions covers every slice, as it does in the viewer."""
    shape = tuple(finest_data(source).shape[: source.ndim])
    if layer.ndim > source.ndim:
        raise ValueError(f"The mask has {layer.ndim} dimensions, but the image {source.ndim}.")
    mask = _drawn(layer, source, shape) if isinstance(layer, Shapes) else finest_data(layer)
    if isinstance(mask, np.ndarray):
        mask = mask != 0  # a copy, for the user may go on painting
    if mask.shape == shape[-layer.ndim :] != shape:
        return np.broadcast_to(mask, shape)
    return mask


def _drawn(layer: Shapes, source: Image, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The shapes on the source's pixels: areas filled, and strokes as wide as they look."""
    hidden = source.ndim - layer.ndim

    def on_source(point: NDArray[Any]) -> NDArray[Any]:
        return np.array(source.world_to_data((0,) * hidden + layer.data_to_world(point))[hidden:])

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
            mask[tuple(map(slice, low, high))] |= drawn[
                tuple(map(slice, low - start, high - start))
            ]
    return mask
