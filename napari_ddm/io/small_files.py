"""Reading a small image whole, with its voxel size."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

_MICROMETRES = {"nm": 1e-3, "mm": 1e3} | dict.fromkeys(
    ("um", "µm", "\N{GREEK SMALL LETTER MU}m", r"\u00b5m", "micron", "microns"), 1.0
)


def read_small(path: str | PathLike[str]) -> tuple[NDArray[Any], tuple[float, ...] | None]:
    """A TIFF or .npy file's pixels, and their spacing in µm if ImageJ or OME metadata give it."""
    try:
        if Path(path).suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False), None
        with tifffile.TiffFile(path) as tiff:
            pixels = tiff.asarray()
            steps = _ome_steps(tiff) if tiff.is_ome else _imagej_steps(tiff)
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(f"Cannot read {str(path)!r} as a TIFF or .npy file: {error}") from None
    lengths = [float(step or 0) * _MICROMETRES.get(str(unit).lower(), 0) for step, unit in steps]
    spacing = tuple(lengths[-pixels.ndim :])
    return pixels, spacing if min(spacing) > 0 else None


def _imagej_steps(tiff: tifffile.TiffFile) -> list[tuple[Any, Any]]:
    tags, (per_x, per_y) = tiff.imagej_metadata or {}, tiff.pages.first.resolution
    unit = tags.get("unit")
    return [
        (tags.get("spacing"), tags.get("zunit", unit)),
        (per_y and 1 / per_y, tags.get("yunit", unit)),
        (per_x and 1 / per_x, unit),
    ]


def _ome_steps(tiff: tifffile.TiffFile) -> list[tuple[Any, Any]]:
    images = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
    tags = (images[0] if isinstance(images, list) else images)["Pixels"]
    return [(tags.get(f"PhysicalSize{a}"), tags.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"]
