"""napari's way to `open_image`: lazy, with the file's axes and calibration."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.io.opened import VIEWING_EDGE, OpenedImage, as_dask
from napari_ddm.io.opening import open_image
from napari_ddm.tiling.boxes import Box

LayerData = list[tuple[Any, dict[str, Any], str]]

_MOST_PLANES = 12  # that are read for the contrast; more would open a file more slowly


def reader_for(path: object) -> Callable[[str], LayerData] | None:
    if not isinstance(path, str) or "://" in path:
        return None
    names = ("zarr.json", ".zgroup", ".zarray")
    is_other_folder = Path(path).is_dir() and not any((Path(path) / n).exists() for n in names)
    return None if is_other_folder else read


def read(path: str) -> LayerData:
    image = open_image(path)
    levels = [as_dask(level, VIEWING_EDGE) for level in image._levels]
    settings: dict[str, Any] = {"name": image._path.name.partition(".")[0]}
    settings["multiscale"] = len(levels) > 1
    if axes := image.axes:
        colour = axes.endswith("S") and levels[0].shape[-1] in (3, 4) and not image._is_labels
        settings |= _geometry(image, axes[:-1] if colour else axes)
        settings |= {} if image._is_labels else {"rgb": colour}
    if not (image._is_labels or settings.get("rgb")) and (limits := _value_range(levels[-1])):
        settings["contrast_limits"] = limits
    data = levels if len(levels) > 1 else levels[0]
    return [(data, settings, "labels" if image._is_labels else "image")]


def _value_range(level: Any) -> tuple[float, float] | None:
    """From a few planes of the coarsest level. napari would look at the first alone."""
    counts = [min(length, _MOST_PLANES) for length in level.shape[:-2]]
    while math.prod(counts) > _MOST_PLANES:
        counts[counts.index(max(counts))] -= 1
    places = [
        [(2 * nth + 1) * length // (2 * count) for nth in range(count)]
        for length, count in zip(level.shape, counts, strict=False)
    ]
    middle = Box.of_shape(level.shape[-2:]).middle(2 * VIEWING_EDGE).slices
    some = np.array([level[*at, *middle] for at in itertools.product(*places)], np.float32)
    some = some[np.isfinite(some)]
    return (float(some.min()), float(some.max())) if some.size and np.ptp(some) else None


def _geometry(image: OpenedImage, axes: str) -> dict[str, Any]:
    origin = image._calibration.origin or (0.0,) * len(axes)
    rows = []
    for name, step, start in zip(axes, image._calibration.steps, origin, strict=False):
        label = "c" if name == "S" and "C" not in axes else name.lower()
        if step and (name == "T" or (name in SPACE and image.spacing)):
            rows.append((label, step, start, "second" if name == "T" else "µm"))
        else:  # a scale along only some of space would pass for the voxel's shape
            rows.append((label, 1.0, 0.0, "pixel"))
    names = ("axis_labels", "scale", "translate", "units")
    return dict(zip(names, zip(*rows, strict=True), strict=True))
