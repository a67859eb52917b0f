"""Files without calibration: .npy, PNG and JPEG."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import default_axes
from napari_ddm.io.arrays.files import FileArray, RawArray
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import alone, guess_warning
from napari_ddm.machine import free_local_memory


def nameless(path: Any, array: Any) -> OpenedImage:
    if array.ndim < 2 or (array.ndim > 2 and array.shape[-1] in (3, 4)):
        return OpenedImage(path, [array], Metadata.unknown(array.ndim))
    axes = default_axes(array.ndim)
    guess = guess_warning([None] * array.ndim, axes, array.shape)
    return OpenedImage(path, [array], Metadata.of(axes), _guess=guess)


def read_npy(path: Path) -> list[Series]:
    try:
        with np.errstate(over="ignore"):
            mapped = np.lib.format.open_memmap(path, "r")
    except (ValueError, OverflowError) as error:
        if "Python objects" in str(error):
            raise ValueError("it holds Python objects, not numbers") from None
        raise ValueError(f"it is truncated, or its size is misstated ({error})") from None
    fortran = not mapped.flags.c_contiguous
    raw = RawArray(path, mapped.shape, mapped.dtype, (1,) * mapped.ndim, mapped.offset, fortran)
    return alone(nameless(path, raw))


def read_picture(path: Path) -> list[Series]:
    """Read a PNG or JPEG. Neither can be read in pieces, so it is decoded at once."""
    pixels, messages = _decoded(path)
    image = OpenedImage(path, [pixels], Metadata.of("YXS"[: pixels.ndim]))
    return alone(image._with_warnings(*messages))


@dataclass(frozen=True, eq=False)
class PictureArray(FileArray):
    """A PNG or JPEG that is one of many planes, and so is decoded anew for each read."""

    @property
    def modules(self) -> tuple[str, ...]:
        return "imagecodecs", "PIL"

    def _read(self, index: Any) -> NDArray[Any]:
        return np.array(_decoded(self.path)[0][index])


def _decoded(path: Path) -> tuple[NDArray[Any], list[str]]:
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
        return pixels[..., 0], ["has an alpha channel, which is left out"]
    return pixels, []
