"""The sample of each channel, put together from patches and scattered values."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.models.survey import Sample
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.tuning.patches import candidates, kept
from napari_ddm.tiling.boxes import Box

_LATTICE_PIXELS = 2**15
_MOST_TIMES = 16


class Patches(NamedTuple):
    """A slice's patches: their first pixels, and the stack that is to be filled with them."""

    starts: NDArray[Any]
    stack: NDArray[Any]

    def box(self, number: int) -> Box:
        return Box.of_shape(self.stack.shape[1:]).moved(tuple(self.starts[number].tolist()))

    def meeting(self, box: Box) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The numbers of those that lie within a box, and of those that cross its border."""
        starts, stops = self.starts, self.starts + self.stack.shape[1:]
        met = ((starts < box.stop) & (stops > box.start)).all(axis=1)
        within = ((starts >= box.start) & (stops <= box.stop)).all(axis=1)
        return np.flatnonzero(within), np.flatnonzero(met & ~within)


class Sampler:
    def __init__(self, request: Request, slices: list[ProblemSlice]) -> None:
        self._model, self._geometry = model, geometry = request.model, request.structure.geometry
        self._by_channel: dict[int | None, list[int]] = {
            channel: [] for channel in range(request.axes.channels)
        }
        for number, each in enumerate(slices):
            self._by_channel[each.channel].append(number)
        ndim = len(geometry.shape)
        self.patches = [Patches(np.empty((0, ndim), int), np.empty((0, *[1] * ndim)))] * len(slices)
        self._stacks: list[NDArray[Any]] = []
        exact = np.float32 if np.can_cast(request.source.dtype, np.float32) else np.float64
        for numbers in self._by_channel.values() if model._needs_sample else []:
            owners, starts, shape = candidates(geometry.shape, len(numbers), model._sampling)
            self._stacks.append(stack := np.empty((len(starts), *shape), exact))
            ends = np.searchsorted(owners, range(len(numbers) + 1))
            for number, own in zip(numbers, map(slice, ends, ends[1:]), strict=False):
                self.patches[number] = Patches(starts[own], stack[own])

    def samples(self, values_of: Callable[[int], NDArray[np.float64]]) -> list[Sample]:
        """`values_of` gives a slice's sorted values on the lattice."""
        samples = []
        for channel, stack in enumerate(self._stacks):
            numbers = self._by_channel[channel]
            values = list(map(values_of, numbers[:: len(numbers) // _MOST_TIMES + 1]))
            chosen = kept(stack, self._model._sampling.budget(self._geometry.shape, len(numbers)))
            sample = Sample(*chosen, np.concatenate(values), self._geometry, channel)
            samples.append(sample.upright() if self._model._ignores_sign else sample)
        return samples


def lattice(core: Box, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Within a core, the pixels of a sparse lattice over the whole image."""
    stride = 1  # odd, so as not to fall in step with a camera's even and odd rows
    while math.prod(-(-length // stride) for length in shape) > _LATTICE_PIXELS:
        stride += 2
    first = (min(stride, length) // 2 for length in shape)
    return tuple(
        slice((i - start) % stride, None, stride)
        for i, start in zip(first, core.start, strict=True)
    )
