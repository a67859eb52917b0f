"""The bounded, seeded sample of an image from which automatic values are chosen.

A channel's sample is patches and scattered values. Candidates for the patches depend on nothing but
the image's shape. Those with structure are then more likely to be kept, so that a few objects in a
large empty background are not missed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.estimation.not_data import BESIDE_A_FILL, fill_value, filled, widened
from napari_ddm.estimation.sample import Candidates, Sample, Sampling
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.geometry import Geometry

# More values, or more times, steady the mean and Otsu's threshold, and take longer to read.
_LATTICE_PIXELS, _MOST_TIMES = 2**15, 16
_MOST_MARGIN = 0.25  # of a patch that is worth a trial
_MOST_CANDIDATE_PIXELS = 2**21  # more would find rarer objects, and take longer to read
# The edges of a patch in a movie of stacks. Equal ones would leave planes too small to show noise.
_FEW_PLANES, _LEAST_PLANE = 6, 20


class Patches(NamedTuple):
    """A slice's patches: their first pixels, and the stack that is to be filled with them."""

    starts: NDArray[Any]
    stack: NDArray[Any]

    def box(self, number: int) -> Box:
        return Box.of_shape(self.stack.shape[1:]).moved(tuple(self.starts[number].tolist()))

    def meeting(self, box: Box) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The numbers of the patches that lie within a box, and of those that cross its border."""
        starts, stops = self.starts, self.starts + self.stack.shape[1:]
        met = ((starts < box.stop) & (stops > box.start)).all(axis=1)
        within = ((starts >= box.start) & (stops <= box.stop)).all(axis=1)
        return np.flatnonzero(within), np.flatnonzero(met & ~within)


class Sampler:
    """A chooser of patches for parameter estimation. Once they are read, it builds samples."""

    def __init__(self, request: Request, slices: list[ProblemSlice]) -> None:
        self._sampling, self._geometry = request.model._sampling(), request.structure.geometry
        self._by_channel: list[list[int]] = [[] for _ in range(request.axes.channels)]
        for number, each in enumerate(slices):
            self._by_channel[each.channel or 0].append(number)
        ndim = len(self._geometry.shape)
        self.patches = [Patches(np.empty((0, ndim), int), np.empty((0, *[1] * ndim)))] * len(slices)
        self._of_channels: list[Patches] = []
        self._successive: list[NDArray[np.intp]] = []
        if self._sampling is None:
            return
        exact = np.float32 if np.can_cast(request.source.dtype, np.float32) else np.float64
        for numbers in self._by_channel:
            owners, starts, shape = candidates(self._geometry, len(numbers), self._sampling)
            stack = np.empty((len(starts), *shape), exact)
            self._of_channels.append(Patches(starts, stack))
            self._successive.append(successive(owners, starts))
            ends = np.searchsorted(owners, range(len(numbers) + 1))
            for number, own in zip(numbers, map(slice, ends, ends[1:]), strict=False):
                self.patches[number] = Patches(starts[own], stack[own])

    def samples(self, values_of: Callable[[int], NDArray[np.float64]]) -> list[Sample]:
        """Make each channel's sample. `values_of` gives a slice's sorted values on the lattice."""
        samples = []
        for channel in range(len(self._of_channels)):
            numbers = self._by_channel[channel]
            values = np.concatenate([*map(values_of, numbers[:: len(numbers) // _MOST_TIMES + 1])])
            samples.append(self._sample(channel, values))
        return samples

    def _sample(self, channel: int, values: NDArray[np.float64]) -> Sample:
        assert self._sampling
        patches = self._of_channels[channel]
        planes, missing = self._geometry.as_planes(patches.stack), np.isnan(patches.stack)
        fill = fill_value(planes)
        margins = np.zeros(missing.shape, bool)
        if fill is not None:
            self._geometry.as_planes(margins)[...] = widened(filled(planes, fill), BESIDE_A_FILL)
        if missing.any():
            patches.stack[missing] = 0 if missing.all() else np.nanmin(patches.stack)
        budget = self._sampling.budget(self._geometry.shape, len(self._by_channel[channel]))
        empty = margins.reshape(len(margins), -1).mean(axis=1)
        usable = np.flatnonzero(empty <= max(np.quantile(empty, 0.1), _MOST_MARGIN))
        some, shares = kept(patches.stack[usable] if fill is not None else patches.stack, budget)
        chosen = usable[some]
        sample = Sample(
            patches.stack[chosen].astype(float),
            shares,
            values,
            self._geometry,
            channel,
            missing[chosen],
            margins[chosen],
            Candidates(patches.stack, missing | margins, self._successive[channel]),
            fill,
            tuple(self._by_channel[channel]),
        )
        return sample.upright() if self._sampling.sign_free else sample


def sorted_data(values: NDArray[Any]) -> NDArray[np.float64]:
    """The values that are not missing, in an order that does not depend on the tiling."""
    return np.sort(values[~np.isnan(values)]).astype(float)


def lattice(core: Box, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The slices that pick, within a tile's core, the pixels of a sparse image-wide grid."""
    stride = 1  # odd, so as not to fall in step with a camera's even and odd rows
    while math.prod(-(-length // stride) for length in shape) > _LATTICE_PIXELS:
        stride += 2
    first = (min(stride, length) // 2 for length in shape)
    starts = zip(first, core.start, strict=True)
    return tuple(slice((i - start) % stride, None, stride) for i, start in starts)


def pick_patches(
    shape: tuple[int, ...],
    edges: tuple[int, ...],
    slices: int = 1,
    *,
    most: float = math.inf,
    most_along_an_axis: float = math.inf,
    in_pairs: bool = False,
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Patches on an even grid over each slice: their slices' numbers, and their first pixels.

    They come in the grid's order. If it has more than `most`, a seeded draw chooses among them;
    `in_pairs`, it takes each place from two neighbouring slices.
    """
    counts = [
        int(min(-(-n // edge), most_along_an_axis)) for n, edge in zip(shape, edges, strict=True)
    ]
    in_a_slice = math.prod(counts)
    wanted = int(min(slices * in_a_slice, most))
    together = 2 if in_pairs and slices > 1 and 1 < wanted < slices * in_a_slice else 1
    available = slices // together * in_a_slice
    random = np.random.default_rng(0)
    chosen = random.choice(available, min(wanted // together, available), replace=False)
    groups, places = np.divmod(chosen, in_a_slice)
    drawn = [(together * groups + nth) * in_a_slice + places for nth in range(together)]
    owners, *positions = np.unravel_index(np.sort(drawn, axis=None), (slices, *counts))
    gaps = np.maximum(np.add(counts, -1), 1)
    return owners, np.transpose(positions) * np.subtract(shape, edges) // gaps


def candidates(
    geometry: Geometry, slices: int, sampling: Sampling
) -> tuple[NDArray[Any], NDArray[Any], tuple[int, ...]]:
    """The patches that a channel's sample is drawn from: as `pick_patches`, and their shape."""
    shape = geometry.shape
    edges, room = list(shape), float(sampling.patch_pixels[len(shape) > 2])
    if math.prod(shape) > sampling.budget(shape, slices):
        for done, axis in enumerate(np.argsort(shape, kind="stable")):
            edge = room ** (1 / (len(shape) - done))
            if len(shape) == 4:
                edge = _FEW_PLANES if axis in (geometry.time, geometry.across) else _LEAST_PLANE
            if shape[axis] >= 1.5 * edge:
                edges[axis] = fft.next_fast_len(round(edge), real=True)
            room /= edges[axis]
    most = _MOST_CANDIDATE_PIXELS // math.prod(edges)
    # The difference between neighbouring frames shows the noise.
    return *pick_patches(shape, tuple(edges), slices, most=most, in_pairs=True), tuple(edges)


def successive(owners: NDArray[Any], starts: NDArray[Any]) -> NDArray[np.intp]:
    """Index pairs of candidate patches at the same position in an even slice and the next."""
    keys = np.column_stack([owners // 2, starts])
    order = np.lexsort(keys.T)
    first = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    return np.column_stack([order[first], order[first + 1]])


def kept(patches: NDArray[Any], budget: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Choose patches within a pixel budget. Return their numbers, and how many each stands for."""
    count = max(int(budget // patches[0].size), 1)
    if len(patches) <= count:
        return np.arange(len(patches)), np.ones(len(patches))
    low, span = float(patches.min()), float(patches.max()) - float(patches.min()) or 1
    batches = np.array_split(patches.reshape(len(patches), -1), patches.size // 2**16 + 1)
    spreads = np.concatenate([((part.astype(float) - low) / span).var(axis=1) for part in batches])
    structure = np.sqrt(spreads - spreads.min())
    appeal = structure + (0.25 * structure.mean() or 1)
    chances = count * appeal / appeal.sum()
    while chances.max() > 1:  # none can be more than certain; the others share what is left
        unsure = chances < 1
        chances = np.where(unsure, appeal * (count - np.sum(~unsure)) / appeal[unsure].sum(), 1)
    order = np.argsort(spreads, kind="stable")
    chosen = np.sort(order[np.searchsorted(chances[order].cumsum(), np.arange(count) + 0.5)])
    return chosen, 1 / chances[chosen]
