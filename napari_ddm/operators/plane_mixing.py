"""Convolution from plane to plane, with other taps at each frequency of the planes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from ddm_kernels.filters import BLOCK, mix_planes, mixing_buffer_size
from ddm_kernels.lanes import LANES
from ddm_kernels.layout import aligned_zeros
from numpy.typing import NDArray

from napari_ddm.operators.idle_threads import in_parts
from napari_ddm.operators.planes import Planes


class PlaneMixing:
    """The light that each plane of a stack's spectrum gives to each plane that is seen.

    `diagonals` has an entry for each distance from a plane up to one that is seen, from the least
    on. It is the number of that distance's plane among the `transfers`, or −1 for no light.
    """

    def __init__(
        self, transfers: Iterable[NDArray[Any]], diagonals: NDArray[np.intp], stack: Planes
    ) -> None:
        self._diagonals, (height, width) = diagonals, stack.values.shape[1:]
        one = np.zeros_like(stack.padded[0])
        vectors = -(-one[:height].size // BLOCK) * BLOCK // LANES
        self._weights = aligned_zeros((vectors, diagonals.max(initial=0) + 1, LANES), one.dtype)
        for number, transfer in enumerate(transfers):
            one[:height, :width] = transfer
            self._weights[:, number] = one.reshape(-1, LANES)[:vectors]

    def mix(self, source: NDArray[Any], target: NDArray[Any], *, flipped: bool = False) -> None:
        """Mix `Planes.flat` ones into those that are seen, or back. They may share their memory."""
        diagonals = self._diagonals[::-1].copy() if flipped else self._diagonals

        def work(start: int, stop: int) -> None:
            buffer = aligned_zeros((mixing_buffer_size(len(source), len(target)),), source.dtype)
            mix_planes(source, self._weights, diagonals, target, buffer, start, stop)

        in_parts(work, len(self._weights) * LANES // BLOCK, source.size // 4)
