"""Files without calibration: .npy, PNG and JPEG."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.axis_names import default_axes
from napari_ddm.io.file_arrays import RawArray
from napari_ddm.io.opened import Calibration, OpenedImage
from napari_ddm.machine import free_local_memory


def nameless(path: Path, array: Any) -> OpenedImage:
    could_be_colour = array.ndim > 2 and array.shape[-1] in (3, 4)
    axes = None if could_be_colour else default_axes(array.ndim)
    return OpenedImage(path, [array], axes, Calibration((None,) * array.ndim))


def read_npy(path: Path, notices: list[str]) -> OpenedImage:
    try:
        with np.errstate(over="ignore"):
            mapped = np.lib.format.open_memmap(path, "r")
    except (ValueError, OverflowError) as error:
        if "Python objects" in str(error):
            raise ValueError("it holds Python objects, not numbers") from None
        raise ValueError(f"it is truncated, or its size is misstated ({error})") from None
    fortran = not mapped.flags.c_contiguous
    raw = RawArray(path, mapped.shape, mapped.dtype, (1,) * mapped.ndim, mapped.offset, fortran)
    return nameless(path, raw)


def read_picture(path: Path, notices: list[str]) -> OpenedImage:
    """These formats cannot be read in pieces, so they are decoded here."""
    import imagecodecs
    from PIL import JpegImagePlugin, PngImagePlugin

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        is_png = file.read(4) == b"\x89PNG"
        file.seek(0)
        picture = (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(file)
        width, height = picture.size
        if 8 * width * height > free_local_memory():
            raise ValueError(
                f"it declares {height}×{width} pixels, and {picture.format} is decoded whole, "
                "which takes more memory than is free"
            )
        if is_png:  # Pillow would drop the low byte of 16-bit colours
            picture.verify()
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            pixels = np.asarray(picture if picture.mode in ("L", "RGB") else picture.convert("RGB"))
    if pixels.shape[2:] == (2,):
        pixels = pixels[..., 0]
        notices.append("has an alpha channel, which is left out")
    unknown = Calibration((None,) * pixels.ndim)
    return OpenedImage(path, [pixels], "YXS"[: pixels.ndim], unknown)
