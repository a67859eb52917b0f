"""From the numbers that a TIFF stores to intensities: palettes, calibrations, and samples."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import PHOTOMETRIC

from napari_ddm.axis_names import other_letter
from napari_ddm.io.arrays.views import Recoded
from napari_ddm.io.metadata import Calibration
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.vocabulary import colour_from, number

_LARGEST_JUMP = 32  # of 255, between neighbours in a table that only colours intensities
_POLYNOMIALS = {0: 2, 1: 3, 2: 4, 3: 5}  # ImageJ's calibration functions, and their terms


def with_intensities(image: OpenedImage, tiff: Any, series: Any) -> OpenedImage:
    page, tags = series.keyframe, tiff.imagej_metadata or {}
    if "S" in image._lengths:
        return _with_samples_named(image, page, series)
    # These programs measure the stored numbers, and use a table only to show them.
    measures = bool(tags) or tiff.is_lsm or tiff.is_ome
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is None and not measures:
        raise ValueError("it is truncated or damaged: its palette is missing")
    if page.colormap is not None and len(image.channels) == 1:
        image = _with_palette(image, page, measures=measures)
    if "cf" in tags:
        return _apply_calibration(image, tags)
    if page.photometric != PHOTOMETRIC.MINISWHITE:
        return image
    if page.bitspersample == 1 and series.kind == "shaped":  # as tifffile writes any mask
        return image
    if tags or (stored := _every_value(image)) is None:
        warning = "shows 0 as white. Its stored values are used, so 0 will be black"
        return image._with_warnings(warning)
    top = 2**page.bitspersample - 1
    inverted = _with_lookup(image, top - stored[: top + 1])
    return inverted._with_warnings("stores white as 0, so its values are inverted")


def _with_samples_named(image: OpenedImage, page: Any, series: Any) -> OpenedImage:
    """Keep a TIFF's samples as the axis S if they are colours, or else make them channels.

    Only red, green, blue and a declared alpha are S, whose fourth sample is not solved.
    """
    axes, count = image.axes or "", image._lengths["S"]
    is_colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    # tifffile calls any four planes or channels that a script gives it RGBA.
    is_scripted = series.kind == "shaped" and (not axes.endswith("S") or page.bitspersample > 8)
    if is_colour and (count == 3 or (count == 4 and any(page.extrasamples) and not is_scripted)):
        return image
    axes = axes.replace("S", other_letter(axes) if "C" in axes else "C")
    guess = f"calls its {count} samples colours. They are taken to be channels, as {axes}"
    return replace(image._described(axes=axes), _guess=guess if is_colour else image._guess)


def _with_palette(image: OpenedImage, page: Any, *, measures: bool) -> OpenedImage:
    entries = np.asarray(page.colormap).T
    table = (entries >> 8 if entries.max() > 255 else entries).astype(np.uint8)
    jumps = np.diff(table.astype(int), axis=0)
    is_ramp = (jumps >= 0).all() and jumps.max() <= _LARGEST_JUMP
    if measures and np.mean(np.abs(jumps).max(axis=1) > _LARGEST_JUMP) > 0.1:
        warning = "has a palette of unordered colours. The stored numbers are read"
        return image._with_warnings(warning)
    if is_ramp or measures or page.bitspersample > 8:
        [channel] = image.channels
        colour = channel.color or (colour_from(table[-1].tolist()) if is_ramp else None)
        return image._described(channels=(replace(channel, color=colour),))
    if page.photometric != PHOTOMETRIC.PALETTE:
        return image
    if (table == table[:, :1]).all():
        return _with_lookup(image, table[:, 0])._with_warnings(
            "has a palette, whose greys are read"
        )
    steps = (*image._metadata.calibration.steps, None)
    coloured = image._described(axes=f"{image.axes}S", calibration=Calibration(steps))
    return _with_lookup(coloured, table)._with_warnings(
        "has a palette, whose colours are read as RGB"
    )


def _apply_calibration(image: OpenedImage, tags: dict[str, Any]) -> OpenedImage:
    terms = [number(tags.get(f"c{n}")) or 0.0 for n in range(_POLYNOMIALS.get(tags["cf"], 0))]
    if terms == [0, 1] or image._levels[0].dtype.kind in "if":
        return image
    if not terms or (stored := _every_value(image)) is None:
        return image._with_warnings("has an ImageJ calibration curve, which is not applied")
    values = np.polynomial.polynomial.polyval(stored.astype(float), terms)
    if terms == [-32768, 1]:  # its way to store signed numbers
        return _with_lookup(image, values.astype(np.int16))
    unit = f", in {tags['vunit']!r}" if "vunit" in tags else ""
    warning = f"has an ImageJ calibration, so the calibrated values are read{unit}"
    return _with_lookup(image, values.astype(np.float32))._with_warnings(warning)


def _every_value(image: OpenedImage) -> NDArray[Any] | None:
    dtype = image._levels[0].dtype.newbyteorder("=")
    is_small = dtype.kind == "u" and dtype.itemsize <= 2
    return np.arange(256**dtype.itemsize).astype(dtype) if is_small else None


def _with_lookup(image: OpenedImage, table: NDArray[Any]) -> OpenedImage:
    return replace(image, _levels=[Recoded.of(level, table) for level in image._levels])
