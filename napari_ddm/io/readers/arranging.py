"""What readers do with a file's axes: guess roles, part positions, and count missing planes."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.views import Reshaped
from napari_ddm.io.metadata import Index
from napari_ddm.io.opened import OpenedImage, Series

_ROLES = {"Z": "depth (Z)", "C": "channels (C)", "T": "time (T)"}
_UNEVEN = 0.1  # of the usual interval


def alone(image: OpenedImage) -> list[Series]:
    return [Series(image._metadata.name, lambda: image)]


def refused(name: str | None, error: Exception) -> Series:
    """A series that raises `error` when loaded, so that a bad one does not spoil the others."""

    def load() -> OpenedImage:
        raise error

    return Series(name, load)


def guess_warning(named: Sequence[str | None], axes: str, shape: Sequence[int]) -> str | None:
    """A warning about the axes whose role was guessed, or None if the file `named` them all."""
    guessed = [
        f"{length} along {_ROLES.get(letter, 'separate images')}"
        for name, letter, length in zip(named, axes, shape, strict=True)
        if name is None and length > 1 and letter not in "YX"
    ]
    if not guessed:
        return None
    return (
        f"does not say what each axis is. It is taken to have {' and '.join(guessed)}, as {axes}; "
        "if that is wrong, give the axes"
    )


def squeezed(image: OpenedImage) -> OpenedImage:
    """The image without its axes of length 1, though two spatial axes always stay."""
    lengths = image._lengths
    space = [name for name in "XYZ" if name in lengths]
    kept = sorted(space, key=lambda name: lengths[name] == 1)[:2]
    return image._part(tuple(slice(None) if n > 1 or k in kept else 0 for k, n in lengths.items()))


def by_position(
    image: OpenedImage,
    letters: str,
    present: NDArray[np.bool_] | None = None,
    name: Callable[[int], str | None] = lambda _: None,
    finish: Callable[[OpenedImage, int], OpenedImage] = lambda image, _: image,
) -> list[Series]:
    """Split an image along the axes `letters` into one series for each position that has planes.

    `present` masks the file's planes on the first axes. `name` and `finish` get a position's index.
    """
    axes, found = image.axes or "", []
    apart = [axis for axis, letter in enumerate(axes) if letter in letters]
    lengths = [image._shape[axis] for axis in apart]
    planes = np.ones((), bool) if present is None else present

    def load(number: int, index: Index, title: str | None) -> OpenedImage:
        part = image._part(index)._described(name=title)
        return finish(trimmed(part, planes[index[: planes.ndim]]), number)

    for number, place in enumerate(np.ndindex(*lengths)):
        at = dict(zip(apart, place, strict=True))
        index = tuple(at.get(axis, slice(None)) for axis in range(len(axes)))
        if planes[index[: planes.ndim]].any():
            own = (name(number) or f"Position {number}") if math.prod(lengths) > 1 else None
            title = " ".join(filter(None, [image._metadata.name, own])) or None
            found.append(Series(title, partial(load, number, index, title)))
    return found


def trimmed(image: OpenedImage, present: NDArray[np.bool_]) -> OpenedImage:
    """The image without the frames or slices at its ends that have no plane, with a warning."""
    if present.all():
        return image
    places = np.argwhere(present)
    box = tuple(map(slice, places.min(0).tolist(), (places.max(0) + 1).tolist()))
    gaps = present[box].size - len(places)
    fate = f"{gaps} of them lie among the others, and read as 0" if gaps else "They are left out"
    warning = f"lacks {present.size - len(places)} of its {present.size} planes. {fate}"
    cropped = image._part(box)._described(calibration=image._metadata.calibration)
    return cropped._with_warnings(warning)


def in_order(
    pages: Any, lengths: tuple[int, ...], plane_ndim: int
) -> tuple[Any, NDArray[np.bool_]]:
    """Reshape a run of planes, which may end early, to `lengths`; with a mask of those present."""
    count = math.prod(pages.shape[:-plane_ndim])
    present = (np.arange(math.prod(lengths)) < count).reshape(lengths)
    return Reshaped.of(pages, lengths, plane_ndim), present


def with_times(image: OpenedImage, seconds: Sequence[float]) -> OpenedImage:
    """The image with the time step that its frames' time stamps give, if they give one."""
    intervals = np.diff(np.asarray(seconds, float))
    if "T" not in image._lengths or not intervals.size or not (intervals > 0).all():
        return image
    usual = float(f"{np.median(intervals):.6g}")
    if np.abs(intervals - usual).max() > _UNEVEN * usual:
        image = image._with_warnings(
            f"has frames from {intervals.min():.3g} to {intervals.max():.3g} s apart. Their "
            f"median, {usual:.3g} s, is kept as the time step"
        )
    metadata = image._metadata.with_steps({(image.axes or "").index("T"): usual})
    return replace(image, _metadata=metadata)


@contextlib.contextmanager
def optional(what: str, warnings: list[str]) -> Iterator[None]:
    """A context that turns errors in reading metadata into warnings, so that pixels still load."""
    try:
        yield
    except Exception as error:  # parsers raise anything
        warnings.append(f"has {what} that cannot be read ({error or type(error).__name__})")
