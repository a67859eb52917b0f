"""The sample of each channel, put together from patches and scattered values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.models.survey import Sample
from napari_ddm.solver.axes import Slice
from napari_ddm.solver.patches import candidates, kept
from napari_ddm.solver.request import Request
from napari_ddm.tiling.boxes import Box

_LATTICE_PIXELS = 2**15
_MOST_TIMES = 16


class Sampler:
    """For each slice, `patches` lists boxes, and the arrays that are to be filled with them."""

    def __init__(self, request: Request, slices: list[Slice]) -> None:
        self._model, self._geometry = model, geometry = request.model, request.structure.geometry
        self._by_channel: dict[int | None, list[int]] = {
            channel: [] for channel in range(request.axes.channels)
        }
        for number, each in enumerate(slices):
            self._by_channel[each.channel].append(number)
        self.patches: list[list[tuple[Box, NDArray[Any]]]] = [[] for _ in slices]
        self._stacks: list[NDArray[Any]] = []
        exact = np.float32 if np.can_cast(request.source.dtype, np.float32) else np.float64
        for numbers in self._by_channel.values() if model._needs_sample else []:
            drawn = candidates(geometry.shape, len(numbers), model._sampling)
            self._stacks.append(np.empty((len(drawn), *drawn[0][1].shape), exact))
            for (nth, box), patch in zip(drawn, self._stacks[-1], strict=True):
                self.patches[numbers[nth]].append((box, patch))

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
