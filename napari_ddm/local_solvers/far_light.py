"""The exact blur around a tile whose own overlap is too narrow for the PSF.

Such a tile takes its steps with mirrors at its sides. What the mirrors get wrong, the light that
travels far, changes slowly. So it is worked out once a round from the tile's surroundings, and held
fixed in between. The whole image's minimiser is then a fixed point of every tile's steps.

The first round goes without it. The flat start's far light is gone after a step or two.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ddm_kernels import layout, scaled
from ddm_kernels.frames import Frame, frame_of
from ddm_kernels.lanes import LANES
from numpy.typing import NDArray

from napari_ddm.models.energy import Energy
from napari_ddm.operators.convolution import Convolution
from napari_ddm.operators.idle_threads import in_parts
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Tile


class ExactBlur(NamedTuple):
    """The whole image's Au on a tile's domain, and its data term's direction of descent."""

    blurred: NDArray[Any]
    descent: NDArray[Any]


def compare(data_term: Any, frame: Frame, blurred: NDArray[Any] | None, out: NDArray[Any]) -> None:
    """Write a data term's `seen` of the `blurred` iterate to `out`, or for None its `given`."""
    arrays = layout.as_rows(out if blurred is None else blurred), layout.as_rows(out)
    task = partial(scaled.compare, data_term, frame, *arrays, blurred is None)
    in_parts(task, len(out), out.size)


def total_misfit(data_term: Any, frame: Frame, blurred: NDArray[Any]) -> float:
    """The data term on a frame's core, for the `blurred` iterate."""
    sums = np.zeros((len(blurred), LANES))
    task = partial(scaled.add_misfit, data_term, frame, layout.as_rows(blurred), sums)
    in_parts(task, len(blurred), blurred.size)
    return float(sums.sum())


class Surroundings:
    """A tile's wider neighbourhood, as far as the PSF reaches: its data and a field of `values`."""

    def __init__(self, energy: Energy, tile: Tile, pixels: NDArray[Any]) -> None:
        assert tile.surroundings
        self._energy, self._tile, self.box = energy, tile, tile.surroundings.domain
        self._state = layout.new_state(self.box.shape, 2, energy.units.dtype)
        self._data, self.values = layout.fields_of(self._state, self.box.shape)
        energy.units.load(energy.data_on(self.box, pixels), out=self._data)

    def blur(self) -> float:
        """Replace the iterate in `values` by its blur on the core; return the core's data term."""
        core, blur = self._tile.core, self._energy.structure.blur
        assert blur
        box = core.essential_domain(blur.reach, self.box)
        blurred = Convolution(blur, box.shape, box.start).apply(self.values[box.within(self.box)])
        self.values[core.within(self.box)] = blurred[core.within(box)]
        return total_misfit(self._energy.terms.fidelity, self._frame(core), self.values)

    def exact_blur(self) -> ExactBlur:
        """Compute the `ExactBlur` from `values`, which hold the blurred iterate."""
        domain, blur = self._tile.domain.within(self.box), self._energy.structure.blur
        assert blur
        convolution = Convolution(blur, self.box.shape, self.box.start)
        compare(self._energy.terms.fidelity, self._frame(self.box), self.values, convolution.input)
        return ExactBlur(self.values[domain].copy(), convolution.adjoint()[domain].copy())

    def _frame(self, box: Box) -> Frame:
        return frame_of(self._state, self.box.shape[-1], box.within(self.box))
