"""Multiscale OME-Zarr 0.5, written in blocks of whole chunks, so that a chunk has one writer."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from napari_ddm.io.metadata import Channel
from napari_ddm.io.output import Output
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.value_range import value_range

# For planes and for stacks: larger chunks mean fewer files, and a viewer that reads more.
_CHUNK_EDGES = {False: {"Y": 1024, "X": 1024}, True: {"Z": 16, "Y": 256, "X": 256}}
_KINDS = {"T": ("time", "second"), "C": ("channel", None)}


class Pixels(Protocol):
    """An image that is to be written."""

    def near(self, spans: tuple[range, ...]) -> "Pixels":
        """As little of it as a worker needs for these spans."""

    def read(self, spans: tuple[range, ...]) -> NDArray[Any]:
        """The pixels there."""


@dataclass(frozen=True)
class Pyramid:
    """An OME-Zarr pyramid that is being written."""

    path: Path
    output: Output

    def create(self) -> None:
        zarr.create_group(self.path, zarr_format=3, overwrite=True)
        codec = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
        for level, factors in enumerate(self.output.stored_levels()):
            shape = self.output.level_shape(factors)
            # Not through the group, which needs hard links. exFAT and many shares have none.
            zarr.create_array(
                self.path / str(level),
                shape=shape,
                chunks=tuple(map(min, shape, self._chunks)),
                dtype=self.output.dtype,
                compressors=codec,
                dimension_names=[name.lower() for name in self.output.axes],
            )
        if not self.output.is_tiff:
            self._set_attributes(_ome_metadata(self.output), {"finished": False})

    def describe(self, notes: dict[str, Any]) -> None:
        ome, channels = _ome_metadata(self.output), self.output.channels
        if any(each.name or each.color for each in channels) and not self.output.is_labels:
            ome["omero"] = {"channels": list(map(_omero_channel, channels, self.value_ranges()))}
        self._set_attributes(ome, notes)

    def value_ranges(self) -> list[tuple[float, float]]:
        """For each channel, as a viewer should first show it."""
        coarsest, names = self.level(len(self.output.stored_levels()) - 1), list(self.output.axes)
        fixed = [
            {names.index("C"): n} if "C" in names else {}
            for n, _ in enumerate(self.output.channels)
        ]
        return [value_range(coarsest, each) or (0.0, 1.0) for each in fixed]

    def _set_attributes(self, ome: dict[str, Any], notes: dict[str, Any]) -> None:
        attributes = {"ome": ome, "napari_ddm": notes}
        zarr.open_group(self.path, mode="r+").update_attributes(attributes)

    def level(self, number: int) -> Any:
        settings: Any = {"write_empty_chunks": not self.output.is_labels}  # the test for it is slow
        return zarr.open_array(self.path, path=str(number), mode="r+").with_config(settings)

    def blocks(self, level: int) -> Iterator[tuple[range, ...]]:
        """Those of the finest level are a few chunks wide. Others read several times their size."""
        shape = self.output.level_shape(self.output.levels()[level])
        wider = (4 if name == "X" and not level else 1 for name in self.output.axes)
        edges = [edge * times for edge, times in zip(self._chunks, wider, strict=True)]
        cuts = zip(shape, edges, strict=True)
        return itertools.product(
            *([range(at, min(at + edge, n)) for at in range(0, n, edge)] for n, edge in cuts)
        )

    def write_finest(self, block: tuple[range, ...], image: Pixels) -> int:
        """Returns how many pixels were clipped to fit the type."""
        pixels = self.output.as_stored(image.read(self.output.image_spans(block)), block)
        clipped = 0
        if self.output.is_labels and pixels.dtype.kind == "f":  # a relaxed field
            pixels = (pixels > 0.5) != self.output.inverts
        elif self.output.dtype.kind in "iu" and not np.can_cast(pixels.dtype, self.output.dtype):
            limits = np.iinfo(self.output.dtype)
            # float32 cannot hold the ends of 32-bit integers.
            pixels = np.rint(pixels, dtype=np.result_type(pixels, self.output.dtype, np.float32))
            clipped = pixels.size - int(((pixels >= limits.min) & (pixels <= limits.max)).sum())
            np.clip(np.nan_to_num(pixels, copy=False), limits.min, limits.max, out=pixels)
        self.level(0)[_slices(block)] = pixels.astype(self.output.dtype, copy=False)
        return clipped

    def write_coarser(self, block: tuple[range, ...], level: int) -> int:
        finer, coarser = self.output.levels()[level - 1 : level + 1]
        ratios = [b // a for a, b in zip(finer, coarser, strict=True)]
        index = tuple(slice(s.start * n, s.stop * n) for s, n in zip(block, ratios, strict=True))
        pixels = self.level(level - 1)[index]
        for axis in (axis for axis, ratio in enumerate(ratios) if ratio > 1):
            pixels = _halved(pixels, axis, labels=self.output.is_labels)
        whole = self.output.dtype.kind in "iu" and not self.output.is_labels
        self.level(level)[_slices(block)] = np.rint(pixels) if whole else pixels
        return 0

    @property
    def _chunks(self) -> tuple[int, ...]:
        output = self.output
        lengths = dict(zip(output.axes, output.stored_shape, strict=True))
        edges = _CHUNK_EDGES[lengths.get("Z", 1) > 1 and not output.is_tiff]
        return tuple(edges.get(name, lengths[name] if name == "S" else 1) for name in output.axes)


def _slices(block: tuple[range, ...]) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in block)


def _halved(pixels: NDArray[Any], axis: int, *, labels: bool) -> NDArray[Any]:
    """Means of pairs. Labels cannot be averaged, so the first of each pair is taken."""
    first, second = (pixels[(slice(None),) * axis + (slice(at, None, 2),)] for at in (0, 1))
    if labels:
        return first
    means = first.astype(np.result_type(pixels.dtype, np.float32))
    paired = means[(slice(None),) * axis + (slice(second.shape[axis]),)]
    paired += second
    paired *= 0.5
    return means


def _ome_metadata(output: Output) -> dict[str, Any]:
    from yaozarrs import v05

    steps = list(output.steps.values())
    starts = dict(
        zip(output.metadata.axes or "", output.metadata.calibration.origin or (), strict=False)
    )
    origin = [
        output.position.get(name, 0.0) if step else starts.get(name, 0.0) * (name in "ZYX")
        for name, step in output.steps.items()
    ]
    axes = []
    for name, step in zip(output.axes, steps, strict=True):
        kind, unit = _KINDS.get(name, ("space", "micrometer"))
        axes.append({"name": name.lower(), "type": kind, "unit": unit if step else None})
    # Without a calibration the scale is in pixels of the finest level.
    scale, datasets = np.array([step or 1.0 for step in steps]), []
    for level, factors in enumerate(map(np.array, output.levels())):
        centres = origin + scale * (factors - 1) / 2 * (not output.is_labels)
        transforms = [
            {"type": "scale", "scale": (scale * factors).tolist()},
            {"type": "translation", "translation": centres.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    multiscale = {
        "name": output.metadata.name or without_ending(output.path.name),
        "axes": axes,
        "datasets": datasets,
        "type": "nearest" if output.is_labels else "mean",
    }
    image = v05.Image.model_validate({"multiscales": [multiscale]})
    labels: dict[str, Any] = {"image-label": {}} if output.is_labels else {}
    return {**image.model_dump(mode="json", exclude_none=True), **labels}


def _omero_channel(channel: Channel, limits: tuple[float, float]) -> dict[str, Any]:
    window = dict(zip(("min", "max", "start", "end"), limits * 2, strict=True))
    label = {"label": channel.name} if channel.name else {}
    return {**label, "color": (channel.color or "#FFFFFF")[1:], "window": window, "active": True}
