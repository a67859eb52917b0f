"""The tags in which ImageJ and Fiji describe a TIFF."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.metadata import Channel, Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.arranging import in_order, squeezed
from napari_ddm.io.readers.vendor_tags import resolution_steps
from napari_ddm.io.readers.vocabulary import channel_from, in_base_units, listed, number

NOTES_KEY = "napari_ddm = "  # ImageJ's info is lines of keys and values
_COUNTS = {"T": "frames", "Z": "slices", "C": "channels"}


def notes(tiff: Any) -> Any:
    lines = str((tiff.imagej_metadata or {}).get("Info", "")).splitlines()
    found = [line.removeprefix(NOTES_KEY) for line in lines if line.startswith(NOTES_KEY)]
    try:
        return json.loads(found[0])
    except (IndexError, ValueError):
        return None


def is_short(tiff: Any) -> bool:
    """Whether an ImageJ TIFF declares more planes than it holds."""
    first, declared = tiff.pages.first, math.prod(_lengths(tiff).values())
    if first.is_final and first.dataoffsets[0] + declared * first.nbytes <= tiff.filehandle.size:
        follows = tiff.pages[1].offset if tiff.pages.is_multipage else math.inf
        if follows >= first.dataoffsets[0] + declared * first.nbytes:  # all lie in one run
            return False
    return len(tiff.pages) < declared


def _lengths(tiff: Any) -> dict[str, int]:
    tags = tiff.imagej_metadata
    lengths = {letter: int(tags.get(key, 1)) for letter, key in _COUNTS.items()}
    if lengths["C"] == tiff.pages.first.samplesperpixel:
        lengths["C"] = 1
    return lengths if math.prod(lengths.values()) > 1 else {"Z": int(tags.get("images", 1))}


def described(
    image: OpenedImage, tiff: Any, present: NDArray[np.bool_] | None
) -> tuple[OpenedImage, NDArray[np.bool_] | None]:
    tags, page = tiff.imagej_metadata, tiff.pages.first
    if is_short(tiff):
        lengths = {letter: n for letter, n in _lengths(tiff).items() if n > 1}
        array, present = in_order(image._levels[0], (*lengths.values(),), len(page.shape))
        metadata = Metadata.of("".join(lengths) + page.axes)
        guess = None if set(tags) & set(_COUNTS.values()) else image._guess
        image = squeezed(OpenedImage(image._path, [array], metadata, _guess=guess))
    unit, axes = tags.get("unit"), image.axes or ""
    steps = resolution_steps(page, unit, tags.get("yunit"))
    steps["T"] = in_base_units(number(tags.get("finterval")), tags.get("tunit", "s"), "T")
    is_stack = "slices" in tags and "spacing" not in tags and "Z" in axes
    if steps.get("X") and unit and not image._guess:  # ImageJ leaves out a step of 1
        depth = in_base_units(number(tags.get("spacing", 1)), tags.get("zunit", unit), "Z")
        steps["Z"] = depth and abs(depth)
    if is_stack and not tags.get("hyperstack"):  # ImageJ calls the planes of any stack slices
        image = replace(
            image,
            _guess=f"is a plain ImageJ stack. Its {image._lengths['Z']} planes are taken to be "
            f"depth (Z){_spacing_phrase(steps.get('Z'))}; if that is wrong, give the axes",
        )
    elif is_stack and steps.get("Z"):
        image = image._with_warnings(
            f"states no z step. Its planes are taken to be{_spacing_phrase(steps['Z'])}"
        )
    stage = {
        letter: -start * step
        for letter in "ZYX"
        if (start := number(tags.get(f"{letter.lower()}origin"))) and (step := steps.get(letter))
    }
    metadata = Metadata.of(axes, steps, _channels(image, tiff), stage)
    return replace(image, _metadata=metadata), present


def _spacing_phrase(step: float | None) -> str:
    return f" {step:g} µm apart, as ImageJ shows" if step else ""


def _channels(image: OpenedImage, tiff: Any) -> list[Channel]:
    """The channels' names and colours. A label is a channel's name if all its planes have it."""
    count, tags = len(image.channels), tiff.imagej_metadata
    labels, tables = listed(tags.get("Labels")), listed(tags.get("LUTs"))
    if len(labels) == 1 and not notes(tiff):  # a lone plane's label is mostly a file's name
        labels = []
    own = [{str(label).partition("\n")[0] for label in labels[n::count]} for n in range(count)]
    names: list[Any] = [each.pop() if len(each) == 1 else None for each in own]
    colours = (
        [table[:, -1].tolist() for table in tables] if len(tables) == count else [None] * count
    )
    return [channel_from(*each) for each in zip(names, colours, strict=True)]
