"""TIFF in its many forms: plain, ImageJ's, OME's, pyramidal and compressed."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_ddm.axis_names import completed
from napari_ddm.io.file_arrays import FileArray, RawArray, TiffArray
from napari_ddm.io.opened import Calibration, OpenedImage
from napari_ddm.io.physical_units import in_base_units

_FINEST_PRINT = 10.0  # µm, or 2540 dpi: coarser resolution tags describe paper
# tifffile logs these, and then makes do with fewer planes or with zeros.
_LOSSES = ("invalid page offset", "invalid offset", "corrupted", "missing", "incorrect", "failed")


def read_tiff(path: Path, notices: list[str]) -> OpenedImage:
    with _losses_raised(), tifffile.TiffFile(path) as tiff:
        if not tiff.series:
            raise ValueError("it is truncated, or holds no image")
        series = tiff.series[0]
        levels = [_level(path, tiff, n, level) for n, level in enumerate(series.levels)]
        axes = _axes(series.axes)
        steps = _steps(tiff)
        if len(tiff.series) > 1:
            notices.append(f"holds {len(tiff.series)} images, of which the first is read")
    calibration = Calibration(
        tuple(step if (step := steps.get(n)) and step > 0 else None for n in axes)
    )
    return OpenedImage(path, levels, axes, calibration)


def _axes(letters: str) -> str:
    return completed([name if name in "TCZYXS" else None for name in letters])


def _level(path: Path, tiff: Any, number: int, series: Any) -> FileArray:
    first, shape = series.keyframe, tuple(series.shape)
    if (offset := series.dataoffset) is not None and first.is_final and not series.is_multifile:
        _check_size(tiff.filehandle, offset + math.prod(shape) * series.dtype.itemsize)
        dtype = np.dtype(series.dtype).newbyteorder(tiff.byteorder)
        return RawArray(path, shape, dtype, (1,) * len(shape), offset)
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise ValueError(f"its compression, {first.compression!r}, is not supported")
    for page in filter(None, series):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        _check_size(page.parent.filehandle, max(ends))
    if first.compression == tifffile.COMPRESSION.NONE and not series.is_multifile:
        filled = np.count_nonzero(first.databytecounts) / math.prod(first.chunked)
        _check_size(tiff.filehandle, int(filled * first.size) * first.bitspersample // 8)
    with series.aszarr(level=0, multiscales=False) as store:
        import zarr

        chunks = zarr.open_array(store, mode="r").chunks
    return TiffArray(path, shape, np.dtype(series.dtype), chunks, number)


def _check_size(file: Any, needed: int) -> None:
    if needed > file.size:
        raise ValueError(
            f"it is truncated, or its size is misstated: it declares {needed:,} bytes, "
            f"and has {file.size:,}"
        )


def _steps(tiff: Any) -> dict[str, float | None]:
    if tiff.is_ome:
        return _ome_steps(tiff.ome_metadata)
    page, tags = tiff.pages.first, tiff.imagej_metadata or {}
    steps: dict[str, float | None] = {}
    unit = tags.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    for name, pixels in zip("XY", page.resolution, strict=True):
        own_unit = tags.get(f"{name.lower()}unit", unit)
        steps[name] = in_base_units(1 / pixels, own_unit, name) if pixels else None
    may_be_print = unit == "inch" or ("unit" not in tags and unit == "cm")
    if may_be_print and (steps["X"] or 0) > _FINEST_PRINT:
        steps = {}
    elif "unit" in tags:  # ImageJ leaves out a step of 1
        steps["Z"] = in_base_units(tags.get("spacing", 1), tags.get("zunit", unit), "Z")
        steps["Z"] = steps["Z"] and abs(steps["Z"])
    return steps | {"T": in_base_units(tags.get("finterval"), tags.get("tunit", "s"), "T")}


def _ome_steps(xml: str) -> dict[str, float | None]:
    # tifffile's parser takes the sloppy XML of microscopes, which the schema's models refuse.
    images = tifffile.xml2dict(xml)["OME"].get("Image", {})
    tags = (images[0] if isinstance(images, list) else images).get("Pixels", {})
    keys = {name: f"PhysicalSize{name}" for name in "ZYX"} | {"T": "TimeIncrement"}
    return {
        name: in_base_units(
            tags.get(key), tags.get(f"{key}Unit", "s" if name == "T" else "µm"), name
        )
        for name, key in keys.items()
    }


@contextlib.contextmanager
def _losses_raised() -> Iterator[None]:
    losses, thread = list[str](), threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage().partition("> ")[2]
        lost = record.thread == thread and any(words in message for words in _LOSSES)
        losses.extend([message] * lost)
        return not lost

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if losses:
        raise ValueError(f"it is truncated or damaged ({losses[0]})")
