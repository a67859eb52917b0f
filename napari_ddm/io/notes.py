"""An output's notes: writing the metadata that no format holds in full, and reading it back."""

import contextlib
from dataclasses import replace
from typing import Any

from napari_ddm import __version__
from napari_ddm.axis_names import SPACE
from napari_ddm.io.arrays.views import Reshaped, indexed
from napari_ddm.io.metadata import Calibration, Channel, Metadata, Optics
from napari_ddm.io.opened import OpenedImage

NOTES_VERSION = 3  # version 1 had no "image", and 2 turned no pictures
_FLAGS = {"bottom_up": "is_bottom_up", "lone_plane": "is_lone_plane"}  # noted only if true


def heading() -> dict[str, Any]:
    return {"version": NOTES_VERSION, "software": f"napari-ddm {__version__}"}


def as_notes(metadata: Metadata) -> dict[str, Any]:
    """An image's metadata as a dictionary of JSON types."""
    steps, origin = metadata.calibration.steps, metadata.calibration.origin
    return {
        "name": metadata.name,
        "axes": metadata.axes,
        "steps": list(steps),
        "origin": list(origin or [0.0] * len(steps)),
        "stage": dict(metadata.stage),
        "channels": [
            {"name": each.name, "color": each.color, "optics": each.optics.known()}
            | ({"technique": each.optics.technique} if each.optics.technique else {})
            for each in metadata.channels
        ],
        **{key: True for key, name in _FLAGS.items() if getattr(metadata, name)},
    }


def from_notes(notes: dict[str, Any]) -> Metadata:
    channels = tuple(
        Channel(
            each["name"], each["color"], Optics(**each["optics"], technique=each.get("technique"))
        )
        for each in notes["channels"]
    )
    calibration = Calibration(tuple(notes["steps"]), tuple(notes["origin"]))
    flags = {name: bool(notes.get(key)) for key, name in _FLAGS.items()}
    stage = dict(notes["stage"])
    return Metadata(notes["axes"], calibration, channels, stage, notes["name"], **flags)


def with_notes(image: OpenedImage, notes: Any) -> OpenedImage:
    """Restore metadata that a format lost from this plugin's JSON notes, if they still match."""
    if not isinstance(notes, dict):
        return image
    if isinstance(version := notes.get("version"), int) and version > NOTES_VERSION:
        raise ValueError(
            f"a later napari-ddm wrote it, with version {version} of the notes, and the newest "
            f"that this one reads is {NOTES_VERSION}. Update napari-ddm"
        )
    image = replace(image, _notes=notes)
    if notes.get("finished") is False:
        image = image._with_warnings("is the unfinished output of a run")
    is_labels = notes.get("labels", notes.get("model") == "ChanVese")  # the latter in version 1
    if is_labels and image._levels[0].dtype.kind in "iu":
        image = replace(image, _is_labels=True)
    with contextlib.suppress(KeyError, TypeError):
        described = notes["image"]
        # Fiji keeps the notes of an image that it crops, calibrates or rearranges.
        if [n for n in image._shape if n > 1] == [n for n in described["stored"] if n > 1]:
            return _as_noted(image, from_notes(described), described["shape"])
    return image


def _as_noted(image: OpenedImage, noted: Metadata, shape: list[int]) -> OpenedImage:
    """Undo what a format did to an image: its folded and renamed axes, and its turned rows."""
    own = "".join(name for name in noted.axes or "" if name in SPACE)
    stored = SPACE[-len(own) :]
    noted = noted.with_axes((noted.axes or "").translate(str.maketrans(own, stored)))
    image = _restore_metadata(_unfold_axes(image, noted, shape), noted)
    axes, levels = image.axes or "", image._levels
    if noted.is_bottom_up:
        turned = tuple(slice(None, None, -1 if name == "Y" else 1) for name in axes)
        levels = [indexed(level, turned) for level in levels]
    metadata = image._metadata.with_axes(axes.translate(str.maketrans(stored, own)))
    return replace(
        image, _levels=levels, _metadata=replace(metadata, is_bottom_up=noted.is_bottom_up)
    )


def _unfold_axes(image: OpenedImage, noted: Metadata, shape: list[int]) -> OpenedImage:
    """Restore the colours and other axes that the format stored along time or channels."""
    axes, levels = noted.axes or "", []
    if set(axes) <= set("TCZYX" + (image.axes or "")):
        return image
    plane_ndim = len(axes) - axes.index("Y")
    order = tuple(sorted(range(len(axes)), key=lambda axis: axes[axis] == "S"))
    for level in image._levels:
        depth = dict(zip(image.axes or "", level.shape, strict=True)).get("Z", 1)
        outer = zip(axes[:-plane_ndim], shape, strict=False)
        lengths = tuple(depth if name == "Z" else n for name, n in outer)
        levels.append(indexed(Reshaped.of(level, lengths, plane_ndim), ..., order))
    steps = image._metadata.steps | {"T": noted.steps.get("T")}
    metadata = Metadata.of("".join(axes[axis] for axis in order), steps, noted.channels)
    return replace(image, _levels=levels, _metadata=metadata)


def _restore_metadata(image: OpenedImage, noted: Metadata) -> OpenedImage:
    starts = dict(zip(noted.axes or "", noted.calibration.origin or (), strict=False))
    origin = tuple(starts.get(letter, 0.0) for letter in image.axes or "")
    pairs = zip(image.channels, noted.channels, strict=False)
    renamed = any(
        _alphanumerics(own.name) != _alphanumerics(then.name)
        or (own.color and then.color and own.color != then.color and "S" not in (noted.axes or ""))
        for own, then in pairs
    )
    return image._described(
        calibration=replace(image._metadata.calibration, origin=origin),
        channels=image._metadata.channels if renamed else noted.channels,
        stage=noted.stage,
        name=noted.name,
    )


def _alphanumerics(name: str | None) -> str:
    """The letters and digits of a name, which is all of it that every format keeps."""
    return "".join(filter(str.isalnum, name or ""))
