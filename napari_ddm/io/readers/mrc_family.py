"""MRC, and DeltaVision's variant of it. Both hold one run of pixels, from the bottom row up."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.axis_names import POSITION
from napari_ddm.io.arrays.files import RawArray
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import alone, by_position, optional, squeezed, with_times
from napari_ddm.io.readers.vocabulary import DECONVOLVED_ALREADY, channel_from, optics_from

_HEADER_BYTES, _ANGSTROM = 1024, 1e-4
_TILTS, _POSITIONS = (1, 2, 5), 20  # DeltaVision's types of image


def read_mrc(path: Path) -> list[Series]:
    import mrcfile

    if path.stat().st_size < _HEADER_BYTES:
        raise ValueError("it is truncated within its header")
    with warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header, sizes = file.header, file.voxel_size
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
        dtype = mrcfile.utils.data_dtype_from_header(header)
    order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    space = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    axes, guess = ("T" + space)[-len(shape) :], None
    if len(shape) == 3 and header.ispg == 0:
        axes = "TYX"
        guess = (
            f"calls itself a stack of {shape[0]} images, not a volume, so they are taken to be "
            "separate, as TYX; if that is wrong, give the axes"
        )
    steps = {letter: _from_float32(sizes[letter.lower()]) * _ANGSTROM for letter in "ZYX"}
    array = _raw_array(path, shape, dtype, _HEADER_BYTES + int(header.nsymbt))
    image = OpenedImage(path, [array], Metadata.of(axes, steps), _guess=guess)
    return alone(image._described(is_bottom_up=True))


def read_dv(path: Path) -> list[Series]:
    from mrc import DVFile, lenses

    try:
        with DVFile(path) as file:
            header, tags, axes, shape = file.hdr, file.ext_hdr, file.axes, file.shape
            array = _raw_array(path, shape, file.dtype, _HEADER_BYTES + header.ext_hdr_len)
    except ValueError as error:
        raise OSError(str(error)) from error
    with path.open("rb") as stream:
        titles = stream.read(_HEADER_BYTES)  # the programs that worked on it each add a line
    steps = {
        "Z": _from_float32(header.dz),
        "Y": _from_float32(header.dy),
        "X": _from_float32(header.dx),
    }
    lens: Any = lenses.D.get(header.lens_num, {})
    channels = []
    for n in range(shape[axes.index("C")]):
        wave = getattr(header, f"wave{n + 1}", 0)
        optics = optics_from(
            "transmitted" if wave < 0 else "widefield",
            lens.get("lensNA"),
            immersion=lens.get("immersion"),
            emission=wave,
        )
        channels.append(channel_from(f"{wave} nm" if wave > 0 else None, None, optics))
    axes = axes.replace("Z", "A") if header.img_type in _TILTS else axes
    image, messages = OpenedImage(path, [array], Metadata.of(axes, steps, channels)), list[str]()
    image = image._described(is_bottom_up=True)
    if b"DECON3D" in titles:
        messages.append(DECONVOLVED_ALREADY)
    frames = []
    if tags and header.n_floats >= 14:
        with optional("an extended header", messages):
            stride = math.prod(shape[axes.index("T") + 1 : -2])
            frames = [tags.frame(n * stride) for n in range(shape[axes.index("T")])]
    if header.img_type == _POSITIONS:
        image = image._described(axes=axes.replace("T", POSITION))
    seconds = [frame.timeStampSeconds for frame in frames]
    image = with_times(image, seconds)._with_warnings(*messages)

    def placed(part: OpenedImage, position: int) -> OpenedImage:
        at = frames[position : position + 1]
        stage = {k: _from_float32(getattr(frame, f"stage{k}Coord")) for k in "ZYX" for frame in at}
        return squeezed(part._described(stage=stage))

    return by_position(image, POSITION, finish=placed)


def _raw_array(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any], offset: int) -> RawArray:
    if (needed := offset + math.prod(shape) * dtype.itemsize) > (size := path.stat().st_size):
        raise ValueError(
            f"it is truncated, or its size is misstated: it declares {needed:,} bytes, "
            f"and has {size:,}"
        )
    return RawArray(path, shape, dtype, (1,) * len(shape), offset)


def _from_float32(value: Any) -> float:
    """A 32-bit number as a float, without the spurious digits that it gains in 64 bits."""
    return float(f"{float(value):.7g}")
