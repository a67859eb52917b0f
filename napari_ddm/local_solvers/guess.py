"""A result from a coarser grid, from which a tile starts, or by which it corrects its iterate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.operators.coarsening import block_sums, blocks_meeting, interpolated
from napari_ddm.operators.idle_threads import in_parts
from napari_ddm.tiling.boxes import Box, Reach

_SLAB_PIXELS = 2**17  # fits the cache; thinner slabs cost more calls
# Times the guess, that a corrected pixel may be. A dark block's large factor would otherwise reach
# the bright pixels beside it.
_MOST = 2


@dataclass(frozen=True)
class Guess:
    """Values on a `box` of blocks, whose edges are `factors`. They may be lazy until sliced."""

    values: Any
    box: Box
    factors: tuple[int, ...]

    def near(self, domain: Box) -> "Guess":
        """The part that covers a domain's pixels, in memory."""
        around = Reach.all_round(len(self.factors), 1)
        box = blocks_meeting(domain, self.factors).essential_domain(around, self.box)
        return Guess(self.values[box.within(self.box)], box, self.factors)

    def on(self, domain: Box) -> NDArray[Any]:
        """The guess on a domain's pixels, interpolated between the centres of the blocks."""
        sides = zip(domain.within(self.box), self.factors, strict=True)
        values = self.values[*(part if factor == 1 else slice(None) for part, factor in sides)]
        for axis, factor in reversed(list(enumerate(self.factors))):
            if factor > 1:
                pixels = np.arange(domain.start[axis], domain.stop[axis])
                values = interpolated(values, axis, pixels, self.box.start[axis], factor)
        return np.asarray(values)

    def correct(self, iterate: NDArray[Any], domain: Box, floor: float) -> None:
        """Scale an iterate smoothly so that its blocks' means become about these values.

        So it keeps its fine detail. `floor` is added first, or a dark block could not rise. Within
        3 pixels of the domain's sides, the result depends on where those are.
        """
        near, axis = self.near(domain), self.factors.index(1)
        thickness = _SLAB_PIXELS * domain.shape[axis] // domain.size + 1

        def correct_slabs(start: int, stop: int) -> None:
            for first in range(start, stop, thickness):
                slab = domain.layer(axis, domain.start[axis] + first, min(thickness, stop - first))
                blocks, values = blocks_meeting(slab, self.factors), iterate[slab.within(domain)]
                values += floor
                means = _block_means(values, slab, self.factors)
                ratios = near.values[blocks.within(near.box)] / means
                values *= Guess(ratios, blocks, self.factors).on(slab)
                np.minimum(values, _MOST * near.on(slab) + floor, out=values)

        in_parts(correct_slabs, domain.shape[axis], domain.size)


def _block_means(values: NDArray[Any], box: Box, factors: tuple[int, ...]) -> NDArray[Any]:
    """The mean of each block that a box meets. One that it cuts repeats the box's last pixels."""
    pads = [(a % k, -b % k) for a, b, k in zip(box.start, box.stop, factors, strict=True)]
    whole = np.pad(values, pads, "edge") if np.any(pads) else values
    return np.asarray(block_sums(whole, Box.of_shape(whole.shape), factors) / math.prod(factors))
