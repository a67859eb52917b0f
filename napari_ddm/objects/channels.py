"""The arrays in which labels are measured: lined up with the labels, and named for the table."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from napari_ddm.axis_names import CHANNELS, SPACE, default_axes, other_letter
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.source import Source
from napari_ddm.solver.request.axes import Axes, ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.tiling.boxes import Box

Pixels: TypeAlias = Callable[[], NDArray[Any]]


class Channel(NamedTuple):
    """One channel of an array, through all its frames."""

    source: Source
    frames: list[ProblemSlice]
    title: str = ""  # of its layer in the viewer
    suffix: str = ""  # of its columns in the table

    def reader(self, frame: int, window: tuple[slice, ...] | Box) -> Pixels:
        """A function that reads a window of a frame, on any worker that sees the array's file."""
        index = self.frames[frame].indexed(window.slices if isinstance(window, Box) else window)
        return partial(
            self.source.file.__getitem__ if self.source.file else self.source.read, index
        )


def split_channels(source: Source, axes: Axes) -> list[Channel]:
    """Each channel of an array, as yet without names."""
    slices = axes.solved_slices()
    own = ([each for each in slices if each.channel == n] for n in range(axes.channels))
    return [Channel(source, frames) for frames in own]


def named(
    channels: Sequence[Channel], names: Sequence[str | None], titles: Sequence[str], mark: str = ""
) -> list[Channel]:
    """Give channels their titles, and suffixes from their names that no spreadsheet misreads."""
    words = [re.sub(r"\W+", "_", name or "").strip("_") for name in names]
    is_clear = all(words) and len(set(words)) == len(words)
    suffixes = [f"_{w}" if is_clear else f"_{n}_{w}".rstrip("_") for n, w in enumerate(words)]
    rows = zip(channels, titles, suffixes if len(words) != 1 else [""], strict=True)
    return [each._replace(title=title, suffix=mark + suffix) for each, title, suffix in rows]


def channels_of_image(source: Source, axes: Axes, mark: str = "") -> list[Channel]:
    """An image's channels, named as napari's layers of its file are."""
    names = _channel_names(source.opened, axes.channels)
    return named(split_channels(source, axes), names, _titles(source.opened, names), mark)


def channels_of_request(request: Request) -> list[Channel]:
    """The channels in which a search's objects are measured: its image's, and any raw image's."""
    channels = _channels_with_file_titles(request)
    if len(request.titles) != len(channels):
        return channels
    return [
        each._replace(title=title) for each, title in zip(channels, request.titles, strict=True)
    ]


def _channels_with_file_titles(request: Request) -> list[Channel]:
    source, axes = request.colour or (request.source, request.axes)
    own, before = split_channels(source, axes), request.companions.before
    pairs = list(zip(own, _channel_names(source.opened, axes.channels), strict=True))
    others = [(Channel(each, own[0].frames), name) for name, each in request.companions.channels]
    channels, names = zip(*others[:before], *pairs, *others[before:], strict=True)
    if request.raw is None:
        return named(channels, names, _titles(source.opened, names))
    models = " ".join(
        link["model"] for link in request.chain[len(request.raw._notes.get("chain", ())) :]
    )
    titles = [f"{title} {models}".rstrip() for title in _titles(request.raw, names)]
    raw = Source(request.raw)
    in_raw = channels_of_image(raw, aligned(raw, "the raw image", request.axes), "_raw")
    return [*named(channels, names, titles), *in_raw]


def _channel_names(image: OpenedImage | None, count: int) -> list[str | None]:
    names = [each.name for each in image.channels] if image else []
    return names if len(names) == count else [None] * count


def _titles(image: OpenedImage | None, names: Sequence[str | None]) -> list[str]:
    """The names that napari's layers of an image's channels have."""
    title = without_ending(image._path.name) if image and image._path else "image"
    if image and image.series_names[1:] and image._metadata.name:
        title += f" · {image._metadata.name}"
    if len(names) == 1:
        return [title]
    return [f"{title} · {name or f'channel {n}'}" for n, name in enumerate(names, 1)]


def leading_axes(labels: Source, image: Source | None, axes: object) -> Axes:
    """The axes that the other arrays are lined up with: as given, a file's, or the usual ones."""
    sources = [image, labels] if image else [labels]
    if axes is not None:
        fitting = (s for s in sources if isinstance(axes, str) and len(s.shape) == len(axes))
        return Axes.parse(axes, next(fitting, labels).shape)
    for source in sources:
        if source.opened and source.opened.axes:
            return Axes.parse(source.opened.axes, source.shape)
    return Axes.parse(default_axes(len(labels.shape)), labels.shape)


def aligned(source: Source, name: str, leading: Axes) -> Axes:
    """The axes of an array that has the same space and frames as `leading`, in any channels."""
    wanted = _frame_axes(leading)
    if source.opened and source.opened.axes:
        own = Axes.parse(source.opened.axes, source.shape)
        if _frame_axes(own) == wanted:
            return own
    alike = Axes(leading.names, source.shape)
    if len(source.shape) == len(leading.shape) and _frame_axes(alike) == wanted:
        return alike
    long, fitting = [axis for axis, length in enumerate(source.shape) if length > 1], []
    for channel in (None, *long):
        kept = [axis for axis in long if axis != channel]
        if [source.shape[axis] for axis in kept] == [length for _, length in wanted]:
            fitting.append((kept, channel))
    if len(fitting) != 1 or sum(letter in SPACE for letter, _ in wanted) < 2:
        why = (
            "any of its axes could be the channels; give axes" if fitting else "they must be equal"
        )
        raise ValueError(
            f"The shape of {name} is {source.shape}, and not {leading.shape}. Apart from an axis "
            f"of channels, {why}."
        )
    [(kept, channel)] = fitting
    letters = {axis: letter for axis, (letter, _) in zip(kept, wanted, strict=True)}
    for axis in range(len(source.shape)):
        letters.setdefault(
            axis, "C" if axis == channel else other_letter("".join(letters.values()))
        )
    return Axes("".join(letters[axis] for axis in sorted(letters)), source.shape)


def _frame_axes(axes: Axes) -> list[tuple[str, int]]:
    """The letter and length of each axis that is longer than 1, and not one of channels."""
    pairs = zip(axes.names, axes.shape, strict=True)
    return [(name, length) for name, length in pairs if length > 1 and name not in CHANNELS]
