"""Multiscale OME-Zarr 0.5: its metadata, its shards, and the writing of its levels.

It is written in blocks of whole files, so that a file has one writer.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from napari_ddm.io.arrays.views import value_range
from napari_ddm.io.metadata import Channel
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote.addresses import Location, Url, zarr_store
from napari_ddm.io.writers.output import Output

Block: TypeAlias = tuple[range, ...]  # of a level, along the file's axes

# For planes and for stacks: larger chunks mean fewer files, and a viewer that reads more.
_CHUNK_EDGES = {False: {"Y": 1024, "X": 1024}, True: {"Z": 16, "Y": 256, "X": 256}}
_KINDS = {"T": ("time", "second"), "C": ("channel", None)}
UNFINISHED: dict[str, Any] = {"napari_ddm": {"finished": False}}  # a group's attributes
_FEWEST_FILES = 1024  # a writer takes up to eight at a time, and many writers should be busy
_MOST_BYTES = 2**28


class Pixels(Protocol):
    """An image that is to be written."""

    def near(self, spans: tuple[range, ...]) -> "Pixels":
        """Return the smallest part of the image that a worker needs to read these ranges."""

    def read(self, spans: tuple[range, ...]) -> NDArray[Any]:
        """The image's pixels in these spans."""


@dataclass(frozen=True)
class Pyramid:
    """An OME-Zarr pyramid that is being written."""

    path: Location
    output: Output
    memory: int  # of a writer, which limits the shards
    suffix: str = ""  # of its levels' names, while it lies beside an old result in S3

    def create(self) -> None:
        """Create empty levels. No reader sees an image until the group has its `attributes`."""
        if not isinstance(self.path, Url):
            zarr.create_group(self.path, zarr_format=3, overwrite=True, attributes=UNFINISHED)
        codec = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
        for level, factors in enumerate(self.output.stored_levels()):
            shape = self.output.level_shape(factors)
            chunks, shards = tuple(map(min, shape, self._chunks)), self._shards(level)
            # Not through the group, which needs hard links. exFAT and many shares have none.
            zarr.create_array(
                zarr_store(self.path / f"{level}{self.suffix}", writable=True),
                shape=shape,
                chunks=chunks,
                shards=None if shards == chunks else shards,
                dtype=self.output.dtype,
                compressors=codec,
                dimension_names=[name.lower() for name in self.output.axes],
            )

    def describe(self, notes: dict[str, Any]) -> None:
        """Finish a pyramid on a disk."""
        group = zarr.open_group(zarr_store(self.path), mode="r+", zarr_format=3)
        group.update_attributes(self.attributes(notes))

    def attributes(self, notes: dict[str, Any]) -> dict[str, Any]:
        """The attributes of the finished pyramid's group."""
        ome, channels = _ome_metadata(self.output, self.suffix), self.output.channels
        if any(each.name or each.color for each in channels) and not self.output.is_labels:
            ome["omero"] = {"channels": list(map(_omero_channel, channels, self.value_ranges()))}
        return {"ome": ome, "napari_ddm": notes}

    def value_ranges(self) -> list[tuple[float, float]]:
        """The contrast limits with which a viewer should first show each channel."""
        coarsest, names = self.level(len(self.output.stored_levels()) - 1), list(self.output.axes)
        count = len(self.output.channels)
        fixed = [{names.index("C"): n} if "C" in names else {} for n in range(count)]
        return [value_range(coarsest, each) or (0.0, 1.0) for each in fixed]

    def level(self, number: int) -> Any:
        settings: Any = {"write_empty_chunks": not self.output.is_labels}  # the test for it is slow
        store = zarr_store(self.path / f"{number}{self.suffix}", writable=True)
        return zarr.open_array(store, mode="r+", zarr_format=3).with_config(settings)

    def blocks(self, level: int) -> Iterator[Block]:
        """The blocks in which a level is written: its shards, or else its chunks."""
        shape = self.output.level_shape(self.output.levels()[level])
        return _pieces(tuple(map(range, shape)), self._shards(level))

    def first_blocks(self) -> Iterator[Block]:
        """The blocks for `write_finest`: the level-0 region under each level-1 block, if any."""
        edges = self._finest_piece
        if len(self.output.stored_levels()) > 1:
            edges = tuple(map(operator.mul, self._shards(1), self._ratios(1)))
        return _pieces(tuple(map(range, self.output.stored_shape)), edges)

    def value_limits(self, block: Block, image: Pixels) -> tuple[float, float]:
        """The least and the greatest of 0 and a block's finite pixels, before they are written."""
        low = high = 0.0
        for piece in _pieces(block, self._finest_piece):
            pixels = image.read(self.output.image_spans(piece))
            low = min(low, float(pixels.min(initial=0, where=np.isfinite(pixels))))
            high = max(high, float(pixels.max(initial=0, where=np.isfinite(pixels))))
        return low, high

    def write_finest(self, block: Block, image: Pixels, check: Callable[[], None]) -> int:
        """Write the first two levels, so that the largest is never read again.

        `check` may cancel it between pieces. The result counts pixels clipped to fit the type.
        """
        finest, clipped = self.level(0), []

        def written(piece: Block) -> NDArray[Any]:
            check()
            pixels = self.output.as_stored(image.read(self.output.image_spans(piece)), piece)
            pixels, count = _cast_to_output(pixels, self.output)
            finest[_slices(piece)] = pixels
            clipped.append(count)
            return pixels

        if len(self.output.stored_levels()) == 1:
            written(block)
        else:
            self._write_halved(1, block, self._finest_piece, written)
        return sum(clipped)

    def write_coarser(self, block: Block, level: int) -> int:
        """Write a block of a level by downsampling the level before."""
        source, ratios = self.level(level - 1), self._ratios(level)
        spans = zip(block, ratios, source.shape, strict=True)
        finer = tuple(range(span.start * n, min(span.stop * n, end)) for span, n, end in spans)
        edges = tuple(map(operator.mul, self._chunks, ratios))
        self._write_halved(level, finer, edges, lambda piece: source[_slices(piece)])
        return 0

    def _write_halved(
        self,
        level: int,
        finer: Block,
        edges: tuple[int, ...],
        pixels_of: Callable[[Block], NDArray[Any]],
    ) -> None:
        """Downsample the block `finer` of the level before, piece by piece, and write it."""
        ratios, output = self._ratios(level), self.output
        block = _coarser_block(finer, ratios)
        is_rounded = output.dtype.kind in "iu" and not output.is_labels
        written = np.empty(tuple(map(len, block)), output.dtype)
        for piece in _pieces(finer, edges):
            pixels = pixels_of(piece)
            for axis in (axis for axis, ratio in enumerate(ratios) if ratio > 1):
                pixels = _halve_axis(pixels, axis, labels=output.is_labels)
            pairs = zip(_coarser_block(piece, ratios), block, strict=True)
            place = (slice(own.start - span.start, own.stop - span.start) for own, span in pairs)
            written[tuple(place)] = np.rint(pixels) if is_rounded else pixels
        self.level(level)[_slices(block)] = written

    def _ratios(self, level: int) -> tuple[int, ...]:
        """How many pixels of the level before make one of this, along each axis."""
        finer, coarser = self.output.levels()[level - 1 : level + 1]
        return tuple(map(operator.floordiv, coarser, finer))

    def _shards(self, level: int) -> tuple[int, ...]:
        """A level's shard shape. It is a single chunk for a small output or a TIFF's draft."""
        output, names = self.output, list(self.output.axes)
        shape, finest = output.level_shape(output.levels()[level]), output.stored_shape
        count = math.prod(-(-n // edge) for n, edge in zip(finest, self._chunks, strict=True))
        size = math.prod(map(min, finest, self._chunks)) * max(output.dtype.itemsize, 4)
        most = 1 if output.is_tiff else chunks_in_a_shard(count, size, self.memory)
        space = [names.index(name) for name in "XYZ" if name in names]
        time = [names.index("T")] if len(output.axes.get("T", ())) == 1 else []  # not if folded
        return shard_shape(shape, tuple(map(min, shape, self._chunks)), [space, time], most)

    @property
    def _finest_piece(self) -> tuple[int, ...]:
        """The shape written at once on level 0: a shard, or 4 chunks, which zarr takes together."""
        edges, names = self._shards(0), self.output.axes
        if edges != tuple(map(min, self.output.stored_shape, self._chunks)):
            return edges
        return tuple(edge * (1 + (name in "YX")) for edge, name in zip(edges, names, strict=True))

    @property
    def _chunks(self) -> tuple[int, ...]:
        output = self.output
        lengths = dict(zip(output.axes, output.stored_shape, strict=True))
        edges = _CHUNK_EDGES[lengths.get("Z", 1) > 1 and not output.is_tiff]
        return tuple(edges.get(name, lengths[name] if name == "S" else 1) for name in output.axes)


def _pieces(block: Block, edges: tuple[int, ...]) -> Iterator[Block]:
    cuts = zip(block, edges, strict=True)
    return itertools.product(*([s[at : at + n] for at in range(0, len(s), n)] for s, n in cuts))


def _coarser_block(block: Block, ratios: tuple[int, ...]) -> Block:
    """The block of the next coarser level that covers `block`."""
    spans = zip(block, ratios, strict=True)
    return tuple(range(span.start // n, math.ceil(span.stop / n)) for span, n in spans)


def _cast_to_output(pixels: NDArray[Any], output: Output) -> tuple[NDArray[Any], int]:
    """The pixels in the output's type, and how many were clipped to fit it."""
    clipped = 0
    if isinstance(output.scale, float):
        pixels = pixels * output.scale
    if output.is_labels and pixels.dtype.kind == "f":  # a relaxed field
        pixels = (pixels > 0.5) != output.inverts
    elif output.dtype.kind in "iu" and not np.can_cast(pixels.dtype, output.dtype):
        limits = np.iinfo(output.dtype)
        # float32 cannot hold the ends of 32-bit integers.
        pixels = np.rint(pixels, dtype=np.result_type(pixels, output.dtype, np.float32))
        clipped = pixels.size - int(((pixels >= limits.min) & (pixels <= limits.max)).sum())
        np.clip(np.nan_to_num(pixels, copy=False), limits.min, limits.max, out=pixels)
    return pixels.astype(output.dtype, copy=False), clipped


def _slices(block: Block) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in block)


def _halve_axis(pixels: NDArray[Any], axis: int, *, labels: bool) -> NDArray[Any]:
    """Halve an axis by averaging pairs. Labels cannot be averaged, so they keep each first."""
    first, second = (pixels[(slice(None),) * axis + (slice(at, None, 2),)] for at in (0, 1))
    if labels:
        return first
    means = first.astype(np.result_type(pixels.dtype, np.float32))
    paired = means[(slice(None),) * axis + (slice(second.shape[axis]),)]
    paired += second
    paired *= 0.5
    return means


def _ome_metadata(output: Output, suffix: str) -> dict[str, Any]:
    """The `ome` attribute of the output's zarr group, in OME-Zarr 0.5."""
    steps, metadata = list(output.steps.values()), output.metadata
    origin = [
        output.position.get(name, 0.0) if step else output.origin[name] * (name in "ZYX")
        for name, step in output.steps.items()
    ]
    axes = []
    for name, step in zip(output.axes, steps, strict=True):
        kind, unit = _KINDS.get(name, ("space", "micrometer"))
        axes.append({"name": name.lower(), "type": kind})
        if step and unit:
            axes[-1]["unit"] = unit
    # Without a calibration the scale is in pixels of the finest level.
    scale, datasets = np.array([step or 1.0 for step in steps]), []
    for level, factors in enumerate(map(np.array, output.levels())):
        centres = origin + scale * (factors - 1) / 2 * (not output.is_labels)
        transforms = [
            {"type": "scale", "scale": (scale * factors).tolist()},
            {"type": "translation", "translation": centres.tolist()},
        ]
        datasets.append({"path": f"{level}{suffix}", "coordinateTransformations": transforms})
    multiscale = {
        "name": metadata.name or without_ending(output.path.name),
        "axes": axes,
        "datasets": datasets,
        "type": "nearest" if output.is_labels else "mean",
    }
    labels: dict[str, Any] = {"image-label": {}} if output.is_labels else {}
    return {"version": "0.5", "multiscales": [multiscale], **labels}


def _omero_channel(channel: Channel, limits: tuple[float, float]) -> dict[str, Any]:
    window = dict(zip(("min", "max", "start", "end"), limits * 2, strict=True))
    label = {"label": channel.name} if channel.name else {}
    return {**label, "color": (channel.color or "#FFFFFF")[1:], "window": window, "active": True}


def shard_shape(
    shape: Sequence[int], chunks: Sequence[int], axes: Sequence[Sequence[int]], most_chunks: int
) -> tuple[int, ...]:
    """A shard's shape: chunks doubled along each group of `axes` in turn, up to `most_chunks`."""
    shard = list(chunks)
    for group in axes:
        while short := [axis for axis in group if shard[axis] < shape[axis]]:
            if 2 * math.prod(shard) > most_chunks * math.prod(chunks):
                return tuple(shard)
            shard[min(short, key=lambda axis: shard[axis] / chunks[axis])] *= 2
    return tuple(shard)


def chunks_in_a_shard(chunks: int, chunk_bytes: int, memory: int) -> int:
    """How many of an array's `chunks` go in a shard. A writer's `memory` holds several shards."""
    return max(min(chunks // _FEWEST_FILES, min(memory // 8, _MOST_BYTES) // chunk_bytes), 1)
