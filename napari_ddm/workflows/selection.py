"""Lazy selections from an image: some of its channels, a coarser level, and a projection."""

import math
import unicodedata
from dataclasses import replace

from napari_ddm.checks import real_number
from napari_ddm.io.arrays.reductions import Picked, Projected
from napari_ddm.io.opened import OpenedImage
from napari_ddm.workflows.step import Step


def check_selection(step: Step) -> None:
    """Refuse settings for choosing and scaling that are wrong whatever the image."""
    if {"channel", "channels"} <= step.values.keys():
        raise ValueError("Give channel or channels, not both.")
    if step.values.get("scale", "auto") != "auto":
        real_number("scale", step.values["scale"], positive=True)


def selected(step: Step, image: OpenedImage) -> tuple[Step, OpenedImage]:
    """The channels and the projection that a step asks for, and the step as it applies to those.

    The image has the step's axes already.
    """
    check_selection(step)
    values = dict(step.values)
    if len(names := values.get("channels", ())) == 1:
        values["channel"] = names[0]
    elif names:
        image = with_channels(image, names)
    if how := values.get("projection"):
        space = [name for name in image.axes or "" if name in "ZYX"]
        if len(spacing := values.get("spacing") or ()) == len(space) == 3:
            values["spacing"] = tuple(n for k, n in zip(space, spacing, strict=True) if k != "Z")
        image = projected(image, how)
        values["axes"] = image.axes
    return replace(step, values=values), image


def channel_number(image: OpenedImage, channel: str) -> int:
    """The index of the channel that has this name, or this number from 1."""
    names = [_folded(each.name or "") for each in image.channels]
    if names.count(_folded(channel)) == 1:
        return names.index(_folded(channel))
    if channel.isdecimal() and 1 <= int(channel) <= len(names):
        return int(channel) - 1
    listed = ", ".join(repr(each.name or n) for n, each in enumerate(image.channels, 1))
    if not any(names):
        listed = f"{len(names)} channel(s) with no name. Give a number, counted from 1"
    raise ValueError(f"The step asks for the channel {channel!r}, but the image has {listed}.")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def with_channels(image: OpenedImage, names: tuple[str, ...]) -> OpenedImage:
    """The image with only these channels, in this order."""
    numbers = tuple(channel_number(image, name) for name in names)
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"channels names one channel twice: {', '.join(names)}.")
    pixels = Picked.of(image._levels[0], (image.axes or "").index("C"), numbers)
    channels = tuple(image.channels[number] for number in numbers)
    return replace(image._described(channels=channels), _levels=[pixels])


def projected(image: OpenedImage, how: str) -> OpenedImage:
    """The image's greatest, mean or summed value along z. A single plane is its own projection."""
    axes = image.axes or ""
    if "Z" not in axes:
        return image
    if not set("YX") <= set(axes):
        raise ValueError(f"A projection along z needs y and x, but the axes are {axes}.")
    metadata = image._metadata.transposed([n for n, name in enumerate(axes) if name != "Z"])
    pixels = Projected.of(image._levels[0], axes.index("Z"), how)
    return replace(image, _levels=[pixels], _metadata=metadata)


def at_level(image: OpenedImage, level: int) -> OpenedImage:
    """A coarser level of the file's pyramid as an image of its own, with its larger voxels."""
    if not 0 <= level < len(image._levels):
        has = f"levels 0 to {len(image._levels) - 1}" if image._levels[1:] else "no coarser level"
        raise ValueError(f"Level {level} is asked for, but the file has {has}.")
    lengths = zip(image._shape, image._levels[level].shape, strict=True)
    factors = [_shrinkage(fine, coarse) for fine, coarse in lengths]
    pairs = enumerate(zip(image._metadata.calibration.steps, factors, strict=True))
    metadata = image._metadata.with_steps({n: step * by for n, (step, by) in pairs if step})
    return replace(image, _levels=image._levels[level:], _metadata=metadata)


def _shrinkage(fine: int, coarse: int) -> float:
    """How many pixels make one of a coarser level, whose length was rounded up or down."""
    ratio = fine / coarse
    likely = 2 ** round(math.log2(ratio)), round(ratio)
    return next((n for n in likely if n >= 1 and abs(fine / n - coarse) < 1), ratio)
