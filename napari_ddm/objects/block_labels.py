"""The objects of one block, and how they go on in its neighbours.

Blocks depend on the image's shape and the objects' size, and shrink only if memory is short. They
never depend on the run's tiles.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.objects import splitting
from napari_ddm.objects.channels import Pixels
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.objects.sums import ObjectSums
from napari_ddm.tiling.boxes import Box, Reach

_HALO = 1.25  # typical diameters: enough to see an object whole
_EDGES, _LEAST_HALOS = {2: 1024, 3: 256}, 3  # a block's edge: in the finest pixels, and in halos
_BYTES_FOR_A_PIXEL, _BYTES_TO_SPLIT = 30, 50


def blocks_of(image: Box, scale: ObjectScale, memory: int) -> list[tuple[Box, Box]]:
    """Cut an image into blocks that fit a worker's memory, and return their cores and domains."""
    strides = np.array(splitting.strides_for(scale))  # blocks start on the pixels that are split
    halo = strides * np.ceil((np.array(scale.pixels(_HALO)) + 1) / strides).astype(int)
    edges = np.maximum(np.divide(_EDGES[len(halo)], scale.spacing), _LEAST_HALOS * halo)
    each = _BYTES_FOR_A_PIXEL + _BYTES_TO_SPLIT / strides.prod()
    while (
        each * np.minimum(edges + 2 * halo, image.shape).prod() > memory
        and (edges > 2 * halo).any()
    ):
        edges = np.maximum(0.8 * edges, 2 * halo)
    reach = Reach(tuple(halo.tolist()), tuple(halo.tolist()))
    cores = image.pieces(tuple((strides * np.ceil(edges / strides).astype(int)).tolist()))
    return [(core, core.essential_domain(reach, image)) for core in cores]


class BlockObjects(NamedTuple):
    """The parts of objects that lie in a block's core, numbered from 1."""

    sums: ObjectSums
    # By the axis, and 0 or 1 for its start or end: the labels that go on across that side, else 0.
    sides: dict[tuple[int, int], NDArray[Any]]
    labels: NDArray[Any] | None  # None if they went to a file


@dataclass(frozen=True)
class BlockTask:
    """A worker's task that labels and measures the objects of one block."""

    core: Box
    domain: Box
    image: Box
    scale: ObjectScale
    field: Pixels  # on the domain
    relative: Pixels | None  # on the domain, if objects are split
    channels: list[Pixels]  # on the core
    file: Path | None

    def __call__(self, slot: WorkerSlot) -> BlockObjects:
        typical = splitting.typical_pixels(self.scale, self.image.shape)
        mask = self.field() > 0.5
        labels: NDArray[Any]
        if self.relative and mask.any():
            labels = splitting.separated(mask, self.relative(), self.scale, typical)
        else:
            labels = ndimage.label(splitting.filled(mask, typical))[0]
        inner = labels[self.core.within(self.domain)]
        is_met = np.bincount(inner.ravel(), minlength=labels.max() + 1) > 0
        is_met[0] = False
        labels = (np.cumsum(is_met) * is_met).astype(np.uint32)[labels]
        inner = np.ascontiguousarray(labels[self.core.within(self.domain)])
        sums = ObjectSums.of(inner, self.core, self.image, (read() for read in self.channels))
        if self.file:
            write_tile_file(self.file.parent, TileFile(self.file.name, self.core), inner[None])
        return BlockObjects(sums, self._sides(labels), None if self.file else inner)

    def _sides(self, labels: NDArray[Any]) -> dict[tuple[int, int], NDArray[Any]]:
        sides = {}
        for axis, (start, stop) in enumerate(zip(self.core.start, self.core.stop, strict=True)):
            for end, layers in enumerate([(start, start - 1), (stop - 1, stop)]):
                if 0 <= layers[1] < self.image.stop[axis]:
                    boxes = (self.core.layer(axis, n) for n in layers)
                    own, beyond = (labels[box.within(self.domain)] for box in boxes)
                    sides[axis, end] = np.where(own == beyond, own, 0).ravel()
        return sides


def renumbered(folder: Path, file: TileFile, numbers: NDArray[Any], slot: WorkerSlot) -> TileFile:
    """Write a block's renumbered labels to a new file, so that doing it twice does no harm."""
    labels = np.empty((1, *file.box.shape), np.uint32)
    TileFiles(folder, (file,)).read(file.box, labels)
    return write_tile_file(folder, TileFile(f"{file.name}-numbered", file.box), numbers[labels])
