"""`open_image`: telling formats apart, and refusing what cannot be an image."""

import importlib
import math
import warnings
from os import PathLike
from pathlib import Path

from napari_ddm.io.filesystem import absolute
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.work_folder import unfinished_path
from napari_ddm.machine import free_local_memory

_MOST_PIXELS = 10**14
# A file's first bytes, and the module and function that read it. Endings are often wrong.
_READERS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("read_tiff", "read_tiff"),
    (b"\x93NUMPY",): ("read_plain", "read_npy"),
    (b"\x89PNG", b"\xff\xd8\xff"): ("read_plain", "read_picture"),
}


def open_image(path: str | PathLike[str]) -> OpenedImage:
    """Open an image of any size without reading its pixels.

    Parameters
    ----------
    path : str or path
        TIFF of any kind (ImageJ, OME, BigTIFF, pyramidal, compressed), OME-Zarr 0.4 or 0.5, plain
        zarr, .npy, PNG or JPEG. PNG and JPEG are decoded at once.

    Returns
    -------
    image
        It has `data` (a dask array), `axes` and `spacing` (µm, or None). Pass it to `solve` whole,
        which then takes the axes and spacing from it, and keeps the calibration in `out`.
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}.")
    notices: list[str] = []
    try:
        image = _read(absolute(path), notices)
        _check(image, notices)
    except Exception as error:  # parsers raise anything on a damaged file
        cause = getattr(error, "strerror", None) or str(error).rstrip(".")
        if type(error) is not ValueError and not getattr(error, "strerror", None):
            cause = f"it is truncated or damaged ({cause or type(error).__name__})"
        kind = _MissingFileError if isinstance(error, FileNotFoundError) else ValueError
        raise kind(f"Cannot open {str(path)!r}: {cause}.") from error
    for notice in notices:
        warnings.warn(f"{str(path)!r} {notice}.", stacklevel=2)
    return image


class _MissingFileError(FileNotFoundError, ValueError):
    """A missing file. It is also a ValueError, as a wrong path is bad input."""


def _read(path: Path, notices: list[str]) -> OpenedImage:
    if not path.exists() and unfinished_path(path).exists():
        raise ValueError("the run that writes it is unfinished. Repeat that run to resume it")
    if path.name in ("zarr.json", ".zattrs", ".zarray", ".zgroup"):
        path = path.parent
    module, function = ("read_zarr", "read_zarr") if path.is_dir() else _reader_of(path)
    reader = getattr(importlib.import_module(f"napari_ddm.io.{module}"), function)
    image: OpenedImage = reader(path, notices)
    return image


def _reader_of(path: Path) -> tuple[str, str]:
    if path.exists() and not path.is_file():
        raise ValueError("it is no regular file")
    with path.open("rb") as file:
        start = file.read(8)
    for signatures, reader in _READERS.items():
        if start.startswith(signatures):
            return reader
    raise ValueError(
        "it is not TIFF, zarr, .npy, PNG or JPEG. Convert it, as with bioformats2raw"
        if start
        else "it is empty"
    )


def _check(image: OpenedImage, notices: list[str]) -> None:
    finest = image._levels[0]
    size = "×".join(map(str, finest.shape))
    if finest.dtype.kind not in "biuf":
        raise ValueError(f"it holds {finest.dtype}, not real numbers")
    if finest.ndim < 2 or 0 in finest.shape:
        raise ValueError(f"its shape, {finest.shape}, is not an image's")
    if math.prod(finest.shape) > _MOST_PIXELS:
        raise ValueError(f"it declares {size} pixels, and the limit is {_MOST_PIXELS:.0e}")
    if (chunk := getattr(finest, "chunk_bytes", 0)) > free_local_memory():
        raise ValueError(
            f"it declares {size} pixels in pieces of {chunk / 1e9:.3g} GB, each of which is "
            "decoded whole. That is more memory than is free"
        )
    steps = dict(zip(image.axes or "", image._calibration.steps, strict=False))
    if steps.get("X") and image.spacing is None:
        notices.append(
            f"has pixels {steps['X']:g} µm wide, but no step along every axis, so its spacing is "
            "not known. Give spacing yourself"
        )
