"""The facts that a layer holds about its image: its data, axes, voxel size and file."""

import contextlib
import warnings
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.axis_names import SPACE, completed
from napari_ddm.io.opened import Calibration
from napari_ddm.io.opening import open_image
from napari_ddm.io.source import Source

TRANSFORMS = ("scale", "translate", "rotate", "shear", "affine")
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


def shape_of(layer: Image) -> tuple[int, ...]:
    """That of the finest level, with the colour axis."""
    return tuple(map(int, finest_data(layer).shape))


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


def calibration_of(layer: Image, axes: str, spacing: Sequence[float] | None) -> Calibration:
    """For a file that is to lie where the layer does. `spacing` overrules the layer's."""
    lengths = iter((micrometres_of(layer, axes) or ()) if spacing is None else spacing)
    steps = [next(lengths, None) if name in SPACE else None for name in axes.upper()]
    if (time := axes.upper().find("T")) >= 0:
        with contextlib.suppress(TypeError):  # no unit of time
            steps[time] = float((layer.scale[time] * layer.units[time]).to("second").magnitude)
    start = (*(layer.translate / layer.scale).tolist(), *[0] * layer.rgb)
    return Calibration(tuple(steps)).from_pixel(start)


def path_of(layer: Layer) -> str | None:
    """The file that the layer was read from, if it is known."""
    if layer.source.path:
        return str(layer.source.path) if Path(layer.source.path).exists() else None
    file = Source(finest_data(layer)).file if isinstance(layer, Image | Labels) else None
    return str(file.path) if file else None


def file_holding(layer: Layer) -> str | None:
    """The layer's file, unless a quick look shows that the layer has changed or is a part of it."""
    if (
        (path := path_of(layer)) is None
        or not isinstance(layer, Image | Labels)
        or _strokes(layer)[0]
    ):
        return None
    with contextlib.suppress(ValueError, OSError), warnings.catch_warnings(action="ignore"):
        ours, theirs = finest_data(layer), open_image(path)._levels[0]
        row = tuple(length // 2 for length in ours.shape[: layer.ndim - 1])
        if ours.shape == theirs.shape and (
            Source(ours).file or np.array_equal(ours[row], theirs[row], equal_nan=True)
        ):
            return path
    return None


def edition(layer: Layer) -> object:
    """A value that changes when the layer is moved, painted on, drawn in, or given other data."""
    if layer not in _edits:
        count = _edits[layer] = [0]

        def note() -> None:
            count[0] += 1

        for name in {"data", "paint", "edge_width", *TRANSFORMS} & set(layer.events):
            layer.events[name].connect(note)
    return layer.unique_id, _edits[layer][0], _strokes(layer)


def _strokes(layer: Layer) -> list[int]:
    """How many can be undone and redone. napari has no event for either."""
    return [len(getattr(layer, name, ())) for name in ("_undo_history", "_redo_history")]


_edits: weakref.WeakKeyDictionary[Layer, list[int]] = weakref.WeakKeyDictionary()
