"""Objects' measurements, as sums that add up over the blocks of an image."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from napari_ddm.tiling.boxes import Box


class ObjectSums(NamedTuple):
    """Additive measurements, with a row for each object or for each part of one."""

    first: NDArray[np.int64]  # the flat index of its first pixel in the image
    sums: NDArray[np.float64]  # its pixels, those on the border, its coordinates, its intensities

    @classmethod
    def of(
        cls, labels: NDArray[Any], box: Box, image: Box, channels: Iterable[NDArray[Any]]
    ) -> Self:
        """Measure the objects in `labels`, which lie on the box and count from 1 without gaps."""
        inside = np.flatnonzero(labels)
        own = labels.ravel()[inside] - 1
        in_box = np.unravel_index(inside, box.shape)
        places = [at + start for at, start in zip(in_box, box.start, strict=True)]
        on_border = np.any(
            [(at == 0) | (at == n - 1) for at, n in zip(places, image.stop, strict=True)], 0
        )
        values = [None, on_border, *places, *(each.ravel()[inside] for each in channels)]
        sums = np.array([np.bincount(own, each) for each in values], float).T
        first = np.full(len(sums), image.size, np.int64)
        np.minimum.at(first, own, np.ravel_multi_index(places, image.shape))
        return cls(first, sums)

    @property
    def pixels(self) -> NDArray[np.float64]:
        return self.sums[:, 0]

    @property
    def touches_border(self) -> NDArray[np.bool_]:
        return self.sums[:, 1] > 0

    def centres(self, ndim: int) -> NDArray[np.float64]:
        return self.sums[:, 2 : 2 + ndim] / self.pixels[:, None]

    def intensities(self, ndim: int) -> NDArray[np.float64]:
        return self.sums[:, 2 + ndim :]


def joined(
    parts: Sequence[ObjectSums], links: NDArray[Any], speck: float
) -> tuple[ObjectSums, NDArray[np.int64]]:
    """Merge object parts; return the objects, ordered by first pixel, and each part's label.

    `links` pairs the rows of parts that belong together. A speck's parts get 0.
    """
    first, sums = (np.concatenate(column) for column in zip(*parts, strict=True))
    graph = sparse.coo_array((np.ones(len(links)), links.T), (len(first),) * 2)
    count, owner = sparse.csgraph.connected_components(graph, directed=False)
    whole = ObjectSums(np.full(count, np.iinfo(np.int64).max), np.zeros((count, sums.shape[1])))
    np.minimum.at(whole.first, owner, first)
    np.add.at(whole.sums, owner, sums)
    kept = np.flatnonzero(whole.pixels > speck)
    kept = kept[np.argsort(whole.first[kept])]
    numbers = np.zeros(count, np.int64)
    numbers[kept] = np.arange(1, len(kept) + 1)
    return ObjectSums(whole.first[kept], whole.sums[kept]), numbers[owner]
