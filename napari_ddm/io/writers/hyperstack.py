"""ImageJ's own TIFF, which it opens without a plugin. It is copied from a zarr draft."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_ddm.io.metadata import Channel
from napari_ddm.io.readers.imagej import NOTES_KEY
from napari_ddm.io.writers.output import Output
from napari_ddm.io.writers.pyramid import Pyramid

_BAND_BYTES = 2**26  # that are held at once
_CLASSIC_BYTES = 2**32 - 2**26  # beyond them ImageJ writes, and reads, only the first page's tags
_BYTES_FOR_A_PAGE = 256
_SIGNED_OFFSET = 2**15  # ImageJ holds int16, and its display range, with this added
_MOST_COMPOSED = 7  # channels, in ImageJ
_USUAL_COLOURS = "#FF0000", "#00FF00", "#0000FF", "#FFFFFF", "#00FFFF", "#FF00FF", "#FFFF00"


def write_hyperstack(
    path: Path, pyramid: Pyramid, notes: dict[str, Any], check: Callable[[], None]
) -> None:
    """Copy a pyramid's finest level to an ImageJ TIFF. `check`, called often, may raise to stop."""
    output, level = pyramid.output, pyramid.level(0)
    rows, steps = list(output.axes).index("Y"), output.steps
    planes = level.shape[:rows]
    row_bytes = math.prod(level.shape[rows + 1 :]) * level.dtype.itemsize
    size = math.prod(planes) * (level.shape[rows] * row_bytes + _BYTES_FOR_A_PAGE)
    channels, colours = output.channels, "S" in output.axes
    axes, shape = "".join(output.axes), level.shape
    if not colours:  # or a width of 1 is taken for the samples
        axes, shape = axes + "S", (*shape, 1)
    tags = {"axes": axes, "Info": NOTES_KEY + json.dumps(notes)}
    is_tinted = len(channels) == 1 and not colours and channels[0].color not in (None, "#FFFFFF")
    with tifffile.TiffWriter(path, imagej=True, byteorder="<") as tiff:
        written: Any = tiff.write(
            shape=shape,
            dtype=output.dtype,
            photometric="rgb" if colours else None,
            colormap=_ramp(channels[0].color).astype(np.uint16) * 257 if is_tinted else None,
            resolution=(1 / (steps["X"] or 1), 1 / (steps["Y"] or 1)),
            metadata=tags | _calibration(output) | ({} if colours else _display(pyramid, planes)),
            truncate=size > _CLASSIC_BYTES,
            returnoffset=True,
        )
    band = max(min(_BAND_BYTES // row_bytes, level.chunks[rows]), 1)
    with path.open("r+b") as file:
        file.seek(written[0])
        for plane in np.ndindex(*planes):
            for y in range(0, level.shape[rows], band):
                check()
                pixels = level[*plane, y : y + band]
                file.write(np.ascontiguousarray(pixels, output.dtype.newbyteorder("<")).data)


def _calibration(output: Output) -> dict[str, Any]:
    """ImageJ's tags for units, steps and origin. Its defaults are X's unit and a step of 1."""
    steps, tags = output.steps, dict[str, Any]()
    units = {name: "micron" if steps.get(name) else "pixel" for name in "XYZ" if name in steps}
    tags["unit"] = units["X"]  # without one, Bio-Formats takes a pixel for 1 µm
    tags |= {f"{name.lower()}unit": unit for name, unit in units.items() if unit != units["X"]}
    for key, name in (("spacing", "Z"), ("finterval", "T")):
        tags |= {key: steps[name]} if steps.get(name) else {}
    for name, at in output.position.items():
        if name != "T" and (step := steps.get(name)):
            tags[f"{name.lower()}origin"] = -at / step
    return tags


def _display(pyramid: Pyramid, planes: tuple[int, ...]) -> dict[str, Any]:
    channels = pyramid.output.channels
    offset = _SIGNED_OFFSET if pyramid.output.dtype == np.int16 else 0
    ranges = [(low + offset, high + offset) for low, high in pyramid.value_ranges()]
    tags: dict[str, Any] = dict(zip(("min", "max"), ranges[0], strict=True))
    if any(channel.name for channel in channels):
        tags["Labels"] = list(map(_label, channels)) * (math.prod(planes) // len(channels))
    if 1 < len(channels) <= _MOST_COMPOSED:
        tags |= {"mode": "composite", "Ranges": tuple(end for each in ranges for end in each)}
        if any(channel.color for channel in channels):
            pairs = zip(channels, _USUAL_COLOURS, strict=False)
            tags["LUTs"] = [_ramp(channel.color or usual) for channel, usual in pairs]
    elif len(channels) > 1:
        tags["mode"] = "grayscale"
    return tags


def _label(channel: Channel) -> str:
    """A channel's name on one line, since ImageJ shows only a label's first line."""
    return " ".join((channel.name or "").encode(errors="replace").decode().splitlines()) or " "


def _ramp(colour: str | None) -> NDArray[np.uint8]:
    top = list(bytes.fromhex((colour or "#FFFFFF")[1:]))
    return np.linspace(0, top, 256, axis=1).round().astype(np.uint8)
