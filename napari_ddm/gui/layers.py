"""What a layer says about its image: its data, axes and voxel size."""

import contextlib
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from napari_ddm.axis_names import SPACE, completed

_LABELS = {
    **{name.lower(): name for name in "TCZYX"},
    **dict.fromkeys(("time", "frame", "frames"), "T"),
    **dict.fromkeys(("ch", "channel", "channels"), "C"),
    **dict.fromkeys(("plane", "depth", "slice"), "Z"),
    **dict.fromkeys(("row", "rows"), "Y"),
    **dict.fromkeys(("col", "column", "columns"), "X"),
}


def unwrapped(value: Any) -> Any:
    """The object behind the proxy that napari hands to plugins."""
    return getattr(value, "__wrapped__", value)


def finest_data(layer: Image | Labels) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def guess_axes(layer: Image) -> str:
    """Roles from the layer's axis labels; the others take what is left of the default order."""
    axes = completed([_LABELS.get(str(label).strip().lower()) for label in layer.axis_labels])
    return axes + ("S" if layer.rgb else "")


def spacing_of(layer: Image, axes: str) -> tuple[float, ...]:
    """The length of a pixel along each spatial axis, after every transform, in one unit."""
    space = [axis for axis, name in enumerate(axes.upper()[: layer.ndim]) if name in SPACE]
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    steps = np.array([layer.data_to_world(step) for step in np.eye(layer.ndim)]) - origin
    units = [layer.units[axis] for axis in space]
    with contextlib.suppress(TypeError):  # units that do not convert, such as pixels beside µm
        steps[:, space] *= [(1 * unit).to(units[-1]).magnitude for unit in units]
    return tuple(float(f"{np.linalg.norm(steps[axis]):.10g}") for axis in space)


def micrometres_of(layer: Image, axes: str) -> tuple[float, ...] | None:
    """The voxel size, or None if the layer has no calibration. A bare scale counts as µm."""
    spacing = spacing_of(layer, axes)
    last = max(axis for axis, name in enumerate(axes.upper()[: layer.ndim]) if name in SPACE)
    try:
        factor = float((1 * layer.units[last]).to("micrometer").magnitude)
    except TypeError:  # pixels
        return spacing if set(spacing) != {1} else None
    return tuple(float(f"{factor * step:.10g}") for step in spacing)
