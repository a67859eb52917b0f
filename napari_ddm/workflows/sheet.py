"""The sheet of thumbnails, before and after: the centre of each middle plane, at full contrast."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from skimage.segmentation import find_boundaries

from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.vocabulary import UNNAMED_COLOURS
from napari_ddm.tiling.boxes import Box

_EDGE = 240  # pixels along a thumbnail's longer side
_GAP = 6  # pixels between thumbnails
_CAPTION = 22  # pixels above them, for the title
_WIDEST_VIEW = 2048  # pixels of the image that a thumbnail spans at most
_OUTLINES = np.array([[255, 220, 0], [255, 60, 255], [0, 255, 255]], np.uint8)


def thumbnails(raw: OpenedImage, outputs: Sequence[OpenedImage]) -> bytes:
    """One image and its results side by side, as PNG. Labels are outlines on the last image."""
    pictures, outlined = [under := _composite(raw)], 0
    for image in outputs:
        if not image._is_labels:
            pictures.append(under := _composite(image))
            continue
        outlines = np.any([find_boundaries(each) for each in _planes(image)], 0)
        colour = _OUTLINES[outlined % len(_OUTLINES)]
        pictures.append(np.where(outlines[..., None], colour, under))
        outlined += 1
    strip = Image.new("RGB", (len(pictures) * (_EDGE + _GAP), _EDGE), "white")
    for nth, picture in enumerate(pictures):
        strip.paste(Image.fromarray(picture), (nth * (_EDGE + _GAP), 0))
    return _as_png(strip)


def sheet(strips: Sequence[tuple[str, bytes]]) -> bytes:
    """A page of images' `thumbnails` under their titles, as PNG."""
    width = max(Image.open(io.BytesIO(strip)).width for _, strip in strips) + 3 * _GAP
    columns = max(round(math.sqrt(len(strips) * _EDGE / width)), 1)
    height = _EDGE + _CAPTION + 2 * _GAP
    page = Image.new("RGB", (columns * width, math.ceil(len(strips) / columns) * height), "white")
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(13)
    for number, (title, strip) in enumerate(strips):
        left, top = number % columns * width + _GAP, number // columns * height + _GAP
        caption = " ".join(title.encode("utf-8", "replace").decode().split())
        pen.text((left, top), caption[: width // 8], "black", font)
        page.paste(Image.open(io.BytesIO(strip)), (left, top + _CAPTION))
    return _as_png(page)


def _as_png(picture: Image.Image) -> bytes:
    picture.save(content := io.BytesIO(), "PNG", compress_level=1)
    return content.getvalue()


def _composite(image: OpenedImage) -> NDArray[np.uint8]:
    planes, named = _planes(image), [each.color for each in image.channels]
    usual: tuple[str, ...] = ("#FFFFFF",) if len(planes) == 1 else UNNAMED_COLOURS
    if "S" in (image.axes or ""):
        named, usual = [], ("#FF0000", "#00FF00", "#0000FF", "#000000")
    total = np.zeros((*planes[0].shape, 3))
    for number, plane in enumerate(np.nan_to_num(np.array(planes, float))):
        colour = (named[number] if named else None) or usual[number % len(usual)]
        low, high = np.quantile(plane, (0.002, 0.998))
        brightness = ((plane - low) / (high - low or 1)).clip(0, 1)
        total += brightness[..., None] * [*bytes.fromhex(colour[1:])]
    return total.clip(0, 255).astype(np.uint8)


def _planes(image: OpenedImage) -> list[NDArray[Any]]:
    """A thumbnail plane of each channel. Pixels are picked, not averaged, so noise shows."""
    lengths = {name: length for name, length in image._lengths.items() if length > 1}
    shown = [name for name in "YXZ" if name in lengths][:2]
    view = Box.of_shape(tuple(lengths[name] for name in shown)).middle(_WIDEST_VIEW)
    spans = dict(zip(shown, view.slices, strict=True))
    zoom = _EDGE / max(view.shape)
    picks = np.ix_(*((np.arange(max(int(n * zoom), 1)) / zoom).astype(int) for n in view.shape))
    channel, planes = "S" if "S" in lengths else "C", []
    for number in range(lengths.get(channel, 1)):
        place: dict[str, Any] = {name: length // 2 for name, length in image._lengths.items()}
        place |= spans | ({channel: number} if channel in place else {})
        plane = np.asarray(image._levels[0][*place.values()])
        is_turned = [name for name in place if name in shown] != shown
        planes.append(np.atleast_2d((plane.T if is_turned else plane)[picks]))
    return planes
