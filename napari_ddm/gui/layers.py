"""The facts that a layer holds about its image: its shape, axes and voxel size."""

import contextlib
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.axis_names import SPACE, completed, letter_for
from napari_ddm.gui.layer_files import finest_data, notes_of, stated, strokes
from napari_ddm.io.metadata import Metadata

TRANSFORMS = ("scale", "translate", "rotate", "shear", "affine")


def unwrapped(value: Any) -> Any:
    """The object behind the proxy that napari hands to plugins."""
    return getattr(value, "__wrapped__", value)


def shape_of(layer: Image) -> tuple[int, ...]:
    """The shape of a layer's finest level, with any colour axis."""
    return tuple(map(int, finest_data(layer).shape))


def guess_axes(layer: Image | Labels) -> str:
    """A layer's axis letters: as the user corrected them, or else from its labels or its file."""
    if len(corrected := notes_of(layer).get("axes", "")) == len(finest_data(layer).shape):
        return str(corrected)
    named = list(map(letter_for, layer.axis_labels))
    colour = "S" if getattr(layer, "rgb", False) else ""
    known = None if any(named) else stated(layer)
    if known and known.axes and known.axes.endswith(colour):
        return known.axes
    return completed(named) + colour


def correct_axes(layer: Image, axes: str) -> None:
    """Store the user's axis letters in a layer's notes, from where they pass to its results."""
    stated(layer)  # which looks at its file only while it has no notes
    layer.metadata["napari_ddm"] = notes_of(layer) | {"axes": axes}


def in_units(values: Sequence[float], units: Sequence[Any], into: Sequence[Any]) -> list[float]:
    """Convert values between units, aligned at the last axis. Those that do not convert stay."""
    pairs = zip(units[::-1], into[::-1], strict=False)
    factors = dict(enumerate(_unit_factor(*pair) for pair in pairs))
    return [value * (factors.get(len(values) - 1 - n) or 1) for n, value in enumerate(values)]


def spacing_of(layer: Image | Labels, axes: str) -> tuple[float, ...]:
    """The length of a pixel along each spatial axis, after every transform, in one unit."""
    space = [axis for axis, name in enumerate(axes.upper()[: layer.ndim]) if name in SPACE]
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    steps = np.array([layer.data_to_world(step) for step in np.eye(layer.ndim)]) - origin
    units = [layer.units[axis] for axis in space]
    with contextlib.suppress(TypeError):  # units that do not convert, such as pixels beside µm
        steps[:, space] *= [(1 * unit).to(units[-1]).magnitude for unit in units]
    return tuple(float(f"{np.linalg.norm(steps[axis]):.10g}") for axis in space)


def micrometres_of(layer: Image | Labels, axes: str) -> tuple[float, ...] | None:
    """A layer's voxel size in µm, or None unless there is a step along each spatial axis."""
    return metadata_of(layer, axes).spacing


def set_voxel_size(layer: Layer, axes: str, steps: Sequence[float]) -> None:
    """Scale a layer to these steps in µm along its spatial axes. Its origin scales with it."""
    scale, units = np.array(layer.scale), list(layer.units)
    for axis, step in zip((n for n, name in enumerate(axes) if name in SPACE), steps, strict=True):
        scale[axis], units[axis] = step, "µm"
    layer.translate = layer.translate * scale / layer.scale
    layer.scale, layer.units = scale, tuple(units)


def metadata_of(layer: Image | Labels, axes: str) -> Metadata:
    """The metadata of a file that is to lie where the layer does."""
    axes = axes.upper()
    known = stated(layer)
    known = known.with_axes(axes) if known else Metadata.of(axes)
    own = _steps(layer, axes)
    # Other readers leave a layer in pixels, whatever its file states.
    steps = own if any(own.values()) else known.steps
    steps = {"T": known.steps.get("T")} | {name: step for name, step in steps.items() if step}
    calibration = Metadata.of(axes, steps).calibration
    start = (*(layer.translate / layer.scale).tolist(), *[0] * (len(axes) - layer.ndim))
    return replace(known, calibration=calibration.from_pixel(start))


def _steps(layer: Image | Labels, axes: str) -> dict[str, float | None]:
    """A layer's steps in µm or seconds. A bare scale is µm; seconds are never a length."""
    units = dict(zip(axes, layer.units, strict=False))
    space = [name for name in units if name in SPACE]
    lengths = dict(zip(space, spacing_of(layer, axes), strict=True))
    factor = _unit_factor(units[space[-1]], "micrometer") if space else None
    steps: dict[str, float | None] = {}
    for name, length in lengths.items():
        is_bare = _unit_factor(units[name], "micrometer") is None
        is_unset = length == 1 if factor else set(lengths.values()) == {1}
        is_unknown = is_bare and (is_unset or _unit_factor(units[name], "second"))
        steps[name] = None if is_unknown else length * (factor or 1)
    if "T" in units and (seconds := _unit_factor(units["T"], "second")):
        steps["T"] = float(layer.scale[axes.index("T")]) * seconds
    return steps


def _unit_factor(unit: Any, into: Any) -> float | None:
    try:
        return float((1 * unit).to(into).magnitude)
    except TypeError:  # pint's error for another dimension
        return None


def edition(layer: Layer) -> object:
    """A change token for a layer: it differs after a move, painting, drawing or new data."""
    if layer not in _edits:
        count = _edits[layer] = [0]

        def note() -> None:
            count[0] += 1

        for name in {"data", "paint", "edge_width", *TRANSFORMS} & set(layer.events):
            layer.events[name].connect(note)
    return layer.unique_id, _edits[layer][0], strokes(layer)


_edits: weakref.WeakKeyDictionary[Layer, list[int]] = weakref.WeakKeyDictionary()
