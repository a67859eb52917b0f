"""What a recipe's run writes beside its results: a sheet of thumbnails, and a joint table."""

import csv
import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from skimage.segmentation import find_boundaries

from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.readers.vocabulary import UNNAMED_COLOURS
from napari_ddm.io.writers.table import as_text, read_table
from napari_ddm.tiling.boxes import Box
from napari_ddm.workflows.chain import Chain

_EDGE = 240  # pixels along a thumbnail's longer side
_GAP = 6  # pixels between thumbnails
_CAPTION = 22  # pixels above them, for the title
_WIDEST_VIEW = 2048  # pixels of the image that a thumbnail spans at most
_OUTLINE = np.array([255, 220, 0], np.uint8)


def sheet(chains: dict[str, Chain], check: Callable[[], None]) -> bytes:
    """A before/after contact sheet as PNG: the centre of each middle plane, at full contrast."""
    strips = []
    for title, chain in chains.items():
        check()
        strips.append((title, _pictures(chain)))
    width = len(strips[0][1]) * (_EDGE + _GAP) + 3 * _GAP
    columns = max(round(math.sqrt(len(strips) * _EDGE / width)), 1)
    height = _EDGE + _CAPTION + 2 * _GAP
    page = Image.new("RGB", (columns * width, math.ceil(len(strips) / columns) * height), "white")
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(13)
    for number, (title, pictures) in enumerate(strips):
        left, top = number % columns * width + _GAP, number // columns * height + _GAP
        pen.text((left, top), " ".join(title.split())[: width // 8], "black", font)
        for nth, picture in enumerate(pictures):
            page.paste(Image.fromarray(picture), (left + nth * (_EDGE + _GAP), top + _CAPTION))
    page.save(content := io.BytesIO(), "PNG")
    return content.getvalue()


def _pictures(chain: Chain) -> list[NDArray[np.uint8]]:
    kept = (each for each in chain.outputs if each.parent == chain.target.parent)
    pictures = [_composite(chain.image)]
    for image in (ImageFile(each).open() for each in kept):
        if image._is_labels:
            outlines = np.any([find_boundaries(each) for each in _planes(image)], 0)
            pictures.append(np.where(outlines[..., None], _OUTLINE, pictures[-1]))
        else:
            pictures.append(_composite(image))
    return pictures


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


def joined_tables(chains: dict[str, Chain]) -> bytes:
    """The tables of objects as one CSV, each row led by its file. Missing cells stay empty."""
    tables = {}
    for title, chain in chains.items():
        labels = chain.outputs[-1]
        tables[title] = read_table(labels.with_name(f"{without_ending(labels.name)}.csv"))
    names = dict.fromkeys(["file", *(name for table in tables.values() for name in table)])
    writer = csv.DictWriter(text := io.StringIO(), list(names))
    writer.writeheader()
    for title, table in tables.items():
        for cells in zip(*(column.tolist() for column in table.values()), strict=True):
            writer.writerow({"file": as_text(title), **dict(zip(table, cells, strict=True))})
    return text.getvalue().encode("utf-8-sig", "replace")
