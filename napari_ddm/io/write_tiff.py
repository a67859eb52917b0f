"""Pyramidal OME-TIFF. A TIFF can have only one writer, so it is copied from a zarr pyramid."""

import itertools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_ddm.io.output import Output
from napari_ddm.io.write_zarr import Pyramid

_TILE_EDGE = 512  # larger tiles are written faster, and make a viewer read more
_CLASSIC_BYTES = 2**31


def write_tiff(
    path: Path, pyramid: Pyramid, notes: dict[str, Any], check: Callable[[], None]
) -> None:
    """`check` is called now and then, and may raise to stop the work."""
    output, count = pyramid.output, len(pyramid.output.levels())
    with tifffile.TiffWriter(path, bigtiff=output.bytes_needed > _CLASSIC_BYTES, ome=True) as tiff:
        for number in range(count):
            level = pyramid.level(number)
            tile = tuple(min(_TILE_EDGE, -(-length // 16) * 16) for length in level.shape[-2:])
            first = {"subifds": count - 1, "metadata": _metadata(output, notes)}
            options: Any = {"subfiletype": 1, "metadata": None} if number else first
            tiff.write(
                _tiles(level, tile, check),
                shape=level.shape,
                dtype=output.dtype,
                tile=tile,
                photometric="minisblack",
                compression="zlib" if output.is_labels else None,
                **options,
            )


def _tiles(level: Any, tile: tuple[int, ...], check: Callable[[], None]) -> Iterator[NDArray[Any]]:
    *planes, height, width = level.shape
    run = 32 * tile[1]
    for plane in np.ndindex(*planes):
        for y, x in itertools.product(range(0, height, tile[0]), range(0, width, run)):
            check()
            band = level[*plane, y : y + tile[0], x : x + run]
            yield from np.split(band, range(tile[1], band.shape[1], tile[1]), axis=1)


def _metadata(output: Output, notes: dict[str, Any]) -> dict[str, Any]:
    metadata: dict[str, Any] = {
        "axes": "".join(output.axes),
        "Description": json.dumps({"napari_ddm": notes}),
    }
    steps = output.in_ome_order(output.calibration.steps, None)
    for name, step in zip(output.axes, steps, strict=True):
        if step and name != "C":
            key, unit = ("TimeIncrement", "s") if name == "T" else (f"PhysicalSize{name}", "µm")
            metadata |= {key: step, f"{key}Unit": unit}
    return metadata
