"""Objects' measurements, as sums and extremes that combine over the blocks of an image."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from ddm_kernels.hulls import left_hull
from numpy.typing import NDArray

from napari_ddm.tiling.boxes import Box

Integers = NDArray[np.int64]


class Runs(NamedTuple):
    """A block's stretches of one label along its last axis, grouped by label. 0 is left out."""

    cuts: Integers  # the flat index of every stretch's start, with those of 0
    order: Integers  # which of these are runs, by rising label
    lengths: Integers
    firsts: Integers  # the number of each label's first run
    labels: Integers

    @classmethod
    def of(cls, labels: NDArray[Any]) -> Self:
        is_start = np.ones(labels.shape, bool)
        np.not_equal(labels[..., 1:], labels[..., :-1], out=is_start[..., 1:])
        cuts = np.flatnonzero(is_start)
        values = labels.ravel()[cuts] + np.uint8(0)  # a mask's truths become numbers
        order = np.flatnonzero(values)
        order = order[np.argsort(values[order], kind="stable")]
        own, firsts = np.unique(values[order], return_index=True)
        if len(own) and not (own[0] > 0 and own[-1] < 2**63 and (own == own // 1).all()):
            raise ValueError(
                "The labels must be whole numbers, with 0 for the background, but they range from "
                f"{own[0]:g} to {own[-1]:g}. Is this the image in place of its labels?"
            )
        return cls(cuts, order, np.diff(cuts, append=labels.size)[order], firsts, own.astype(int))

    @property
    def owners(self) -> Integers:
        """The row, among the `labels`, of each run's label."""
        return np.repeat(np.arange(len(self.labels)), np.diff(self.firsts, append=len(self.order)))

    def by_label(self, operation: np.ufunc, of_runs: Any) -> NDArray[np.float64]:
        """Add, or otherwise combine, a value of each run into one for each label."""
        return np.asarray(operation.reduceat(of_runs, self.firsts, dtype=float))

    def over_pixels(self, operation: np.ufunc, pixels: NDArray[Any]) -> NDArray[np.float64]:
        """Add, or otherwise combine, the block's pixels into one value for each label."""
        return self.by_label(operation, operation.reduceat(pixels.ravel(), self.cuts)[self.order])


class ObjectSums(NamedTuple):
    """Measurements with a row for each object, or for each part of one, that can be merged."""

    labels: Integers
    first: Integers  # the flat index of its first pixel in the image
    pixels: NDArray[np.float64]
    moments: NDArray[np.float64]  # sums of each coordinate, then of each product of two
    starts: NDArray[np.float64]  # of its bounding box
    stops: NDArray[np.float64]
    totals: NDArray[np.float64]  # of the intensity, with a column for each channel
    squares: NDArray[np.float64]
    least: NDArray[np.float64]
    greatest: NDArray[np.float64]
    corners: Integers  # in a plane: (row of this table, y, x) of the corners of convex hulls

    @classmethod
    def of(
        cls, labels: NDArray[Any], box: Box, image: Box, channels: Iterable[NDArray[Any]]
    ) -> Self:
        """Measure the parts of objects in `labels`, which lie on this box of the image."""
        runs = Runs.of(labels)
        starts = np.array(np.unravel_index(runs.cuts[runs.order], box.shape)).T + box.start
        stops, middles = starts + 1, starts.astype(float)
        stops[:, -1] += runs.lengths - 1
        lengths = runs.lengths.astype(float)
        middles[:, -1] += (lengths - 1) / 2
        products = [middles[:, a] * middles[:, b] * lengths for a, b in _pairs(labels.ndim)]
        products[-1] += (lengths**3 - lengths) / 12  # the spread within a run
        moments = np.column_stack([middles * lengths[:, None], *products])
        found = [_intensities(runs, each) for each in channels]
        totals, squares, least, greatest = np.reshape(
            found, (len(found), 4, len(runs.labels))
        ).transpose(1, 2, 0)
        corners = np.empty((0, 3), np.int64)
        if labels.ndim == 2:
            ends = np.stack([np.column_stack([runs.owners, each]) for each in (starts, stops - 1)])
            corners = ends.swapaxes(0, 1).reshape(-1, 3)
            corners = corners[_convex_hulls(corners, len(runs.labels))[0]]
        return cls(
            runs.labels,
            np.ravel_multi_index(tuple(starts[runs.firsts].T), image.shape),
            runs.by_label(np.add, lengths),
            runs.by_label(np.add, moments),
            runs.by_label(np.minimum, starts),
            runs.by_label(np.maximum, stops),
            totals,
            squares,
            least,
            greatest,
            corners,
        )

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """The rows of several tables, one after the other."""
        before = np.cumsum([0, *(len(part.labels) for part in parts)])
        moved = [
            part._replace(corners=part.corners + np.array([count, 0, 0]))
            for part, count in zip(parts, before, strict=False)
        ]
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    def merged(self, labels: Integers) -> Self:
        """Give the rows these labels, merge those of one label, and drop those of label 0."""
        order = np.flatnonzero(labels)
        order = order[np.argsort(labels[order], kind="stable")]
        own, firsts = np.unique(labels[order], return_index=True)
        columns = {name: how.reduceat(getattr(self, name)[order], firsts) for name, how in _MERGING}
        corners = self.corners[labels[self.corners[:, 0]] > 0]
        corners[:, 0] = np.searchsorted(own, labels[corners[:, 0]])
        corners = corners[np.lexsort((corners[:, 1], corners[:, 0]))]
        return self._replace(labels=own, corners=corners, **columns)

    @property
    def centres(self) -> NDArray[np.float64]:
        return self.moments[:, : self.starts.shape[1]] / self.pixels[:, None]

    def touches_border(self, shape: tuple[int, ...]) -> NDArray[np.bool_]:
        return np.asarray(((self.starts == 0) | (self.stops == shape)).any(axis=1))

    def axis_lengths(self, steps: Sequence[float]) -> NDArray[np.float64]:
        """The axes, shortest first, of the ellipse or ellipsoid with each object's spread."""
        ndim, centres = len(steps), self.centres
        spread = np.zeros((len(centres), ndim, ndim))
        for (a, b), products in zip(_pairs(ndim), self.moments.T[ndim:], strict=True):
            covariance = products / self.pixels - centres[:, a] * centres[:, b]
            spread[:, b, a] = covariance * steps[a] * steps[b]
        return np.asarray(2 * np.sqrt((ndim + 2) * np.linalg.eigvalsh(spread).clip(0)))

    def convex_pixels(self) -> NDArray[np.float64]:
        """The pixels in each object's convex hull, in a plane. The rows must have been `merged`."""
        widths = _convex_hulls(self.corners, len(self.labels))[1]
        return np.asarray(widths + self.stops[:, 0] - self.starts[:, 0])


# How the parts of an object combine, by field.
_MERGING: tuple[tuple[str, np.ufunc], ...] = (
    ("first", np.minimum),
    ("pixels", np.add),
    ("moments", np.add),
    ("starts", np.minimum),
    ("stops", np.maximum),
    ("totals", np.add),
    ("squares", np.add),
    ("least", np.minimum),
    ("greatest", np.maximum),
)


def _pairs(ndim: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(ndim), 2))


def _intensities(runs: Runs, pixels: NDArray[Any]) -> list[NDArray[np.float64]]:
    """Each label's total, total of squares, least and greatest value in one channel."""
    values = pixels.astype(float)
    with np.errstate(invalid="ignore"):  # an object with a NaN pixel measures NaN
        total, *extremes = (runs.over_pixels(f, values) for f in (np.add, np.minimum, np.maximum))
        return [total, runs.over_pixels(np.add, np.square(values, out=values)), *extremes]


def _convex_hulls(points: Integers, count: int) -> tuple[NDArray[np.bool_], Integers]:
    """Which (object, y, x) points are corners; and each hull's pixels, less one for each row."""
    is_corner, totals = np.zeros(len(points), bool), np.zeros(count, np.int64)
    chain = np.empty((3 * np.bincount(points[:, 0]).max(initial=1), 3), np.int64)
    for side in (1, -1):
        left_hull(np.multiply(points, (1, 1, side), order="C"), chain, is_corner, totals)
    return is_corner, -totals
