"""Multiscale OME-Zarr 0.5, written in blocks of whole chunks, so that a chunk has one writer."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from napari_ddm.io.output import Output
from napari_ddm.io.stored_image import StoredImage

# For planes and for stacks: larger chunks mean fewer files, and a viewer that reads more.
_CHUNK_EDGES = {False: {"Y": 1024, "X": 1024}, True: {"Z": 16, "Y": 256, "X": 256}}
_KINDS = {"T": ("time", "second"), "C": ("channel", None)}


@dataclass(frozen=True)
class Pyramid:
    """An OME-Zarr pyramid that is being written."""

    path: Path
    output: Output

    def create(self) -> None:
        zarr.create_group(self.path, zarr_format=3, overwrite=True)
        codec = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
        for level, factors in enumerate(self.output.levels()):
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
        self.describe({"finished": False})

    def describe(self, notes: dict[str, Any]) -> None:
        attributes = {"ome": _ome_metadata(self.output), "napari_ddm": notes}
        zarr.open_group(self.path, mode="r+").update_attributes(attributes)

    def level(self, number: int) -> Any:
        settings: Any = {"write_empty_chunks": not self.output.is_labels}  # the test for it is slow
        return zarr.open_array(self.path, path=str(number), mode="r+").with_config(settings)

    def blocks(self, level: int) -> Iterator[tuple[range, ...]]:
        """Those of the finest level are a few chunks wide. Others read several times their size."""
        shape = self.output.level_shape(self.output.levels()[level])
        edges = [*self._chunks[:-1], self._chunks[-1] * (1 if level else 4)]
        cuts = zip(shape, edges, strict=True)
        return itertools.product(
            *([range(at, min(at + edge, n)) for at in range(0, n, edge)] for n, edge in cuts)
        )

    def write_finest(self, block: tuple[range, ...], image: StoredImage) -> int:
        """Returns how many pixels were clipped to fit the type."""
        pixels = self.output.to_ome(image.read(self.output.in_image_order(block, range(1))))
        clipped = 0
        if self.output.is_labels:
            pixels = (pixels > 0.5) != self.output.inverts
        elif self.output.dtype.kind in "iu":
            limits = np.iinfo(self.output.dtype)
            np.rint(pixels, out=pixels)
            clipped = int(np.count_nonzero((pixels < limits.min) | (pixels > limits.max)))
            np.clip(pixels, limits.min, limits.max, out=pixels)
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
        lengths = dict(zip(output.axes, output.in_ome_order(output.shape, 1), strict=True))
        edges = _CHUNK_EDGES[lengths.get("Z", 1) > 1 and not output.is_tiff]
        return tuple(edges.get(name, 1) for name in output.axes)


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

    steps = output.in_ome_order(output.calibration.steps, None)
    origin = output.in_ome_order(output.calibration.origin or (0.0,) * len(output.shape), 0.0)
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
        "name": output.path.name.partition(".")[0],
        "axes": axes,
        "datasets": datasets,
        "type": "nearest" if output.is_labels else "mean",
    }
    image = v05.Image.model_validate({"multiscales": [multiscale]})
    labels: dict[str, Any] = {"image-label": {}} if output.is_labels else {}
    return {**image.model_dump(mode="json", exclude_none=True), **labels}
