"""One tile's arrays as the kernels need them: their inputs, and steps with a fixed boundary."""

import math
from typing import Any, NamedTuple

import numpy as np
from ddm_kernels import layout
from ddm_kernels.fixed_boundary import FixedBoundary, FreeDuals
from ddm_kernels.rows import Terms
from ddm_kernels.sweep import Sweep
from numpy.typing import NDArray

from napari_ddm.local_solvers.guess import Guess
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.models.energy import Energy, Sums
from napari_ddm.operators.idle_threads import in_parts
from napari_ddm.tiling.grid import Tile

_SLAB_PIXELS = 2**16  # fits the cache; thinner slabs cost more calls


class TileInputs(NamedTuple):
    """A tile's input pixels, on its domain's part of the image. Arrays may be lazy until sliced."""

    image: Any  # NaN where a pixel is not data
    guess: Guess | None = None  # for the missing pixels, or with levels, for all
    block: layout.StateBlock | None = None  # that is to hold its state


class TileState:
    """A tile's state: the image, the iterate, the duals, and `extra` fields of zeros after them.

    `data`, `primal` and the stacks `duals` and `fields` are views with the shape of the domain.
    The duals take a field for each component, unless they are packed into fewer `dual_fields`.
    """

    def __init__(
        self, energy: Energy, tile: Tile, inputs: TileInputs, extra: int = 0, dual_fields: int = 0
    ) -> None:
        shape, units = tile.domain.shape, energy.units
        self.first_extra = layout.DUAL + (dual_fields or energy.structure.duals)
        new_state = inputs.block.new_state if inputs.block else layout.new_state
        self.state = new_state(shape, self.first_extra + extra, units.dtype)
        self.fields = fields = layout.fields_of(self.state, shape)
        self.data, self.primal = fields[layout.DATA], fields[layout.PRIMAL]
        self.duals = fields[layout.DUAL : self.first_extra]
        self.core = self._seen_core = tile.core_index
        if energy.structure.is_open:
            self._seen_core = (tile.core & energy.structure.image).within(tile.domain)
        self._blank = energy.blank

        whole = (slice(None),) * len(shape)
        pixels = energy.data_on(tile.domain, inputs.image[whole])
        guess = inputs.guess.on(tile.domain) if inputs.guess and not energy.by_levels else None
        # In slabs, since NumPy copies its input first when fields of one array meet.
        thickness = _SLAB_PIXELS // math.prod(shape[1:]) + 1

        def fill(start: int, stop: int) -> None:
            for slab in (slice(n, min(n + thickness, stop)) for n in range(start, stop, thickness)):
                units.load(pixels[slab], out=self.data[slab])
                if guess is not None:
                    units.load(guess[slab], out=self.primal[slab])
                energy.start(self.data[slab], out=self.primal[slab])

        in_parts(fill, shape[0], tile.domain.size // 8)
        energy.mend(self.data, self.primal)
        offset = energy.result_units.offset / energy.result_units.scale
        self.sweep = Sweep(self.state, shape[-1], self.core, offset)

    def solution(self) -> NDArray[Any]:
        """The iterate on the core's part of the image, in working units."""
        values = np.asarray(self.primal[self._seen_core])
        if self._blank is None:
            return values
        return np.where(np.isneginf(self.data[self._seen_core]), self._blank, values)


class LocalStop(NamedTuple):
    """A local problem's stopping rule: a step changes its state by at most `tol` of its norm."""

    tol: float
    every: int  # steps between two looks

    @classmethod
    def of(cls, tol: float | None, every: int) -> "LocalStop | None":
        return None if tol is None else cls(tol, every)


class FixedBoundaryState(TileState):
    """A tile of a method without overlap. Its one-pixel rim holds boundary conditions."""

    free: NDArray[Any]  # the table of the duals that local steps change
    most_steps = 0  # that a local problem has taken

    def free_duals(
        self, along: tuple[int, ...], across: tuple[int, ...], *, inverted: bool = False
    ) -> FreeDuals:
        shape, components = self.data.shape, len(self.duals)
        return FreeDuals(shape, self.core, components, along, across, inverted=inverted)

    def advance(self, terms: Terms, boundary: FixedBoundary, steps: NDArray[np.float64]) -> None:
        self.sweep.run(terms, boundary, steps, measure=False, free=self.free)

    def advance_until_still(
        self,
        terms: Terms,
        boundary: FixedBoundary,
        steps: NDArray[np.float64],
        watched: NDArray[Any],
        rule: LocalStop | None,
    ) -> None:
        """Take all steps, or with a rule, stop once one hardly changes `watched`."""
        taken = len(steps)
        if rule is None:
            self.advance(terms, boundary, steps)
        else:
            for start in range(0, len(steps), rule.every):
                taken = min(start + rule.every, len(steps))
                if taken - 1 > start:
                    self.advance(terms, boundary, steps[start : taken - 1])
                change = watched.copy()
                self.advance(terms, boundary, steps[taken - 1 : taken])
                change -= watched
                if np.square(change).sum() <= rule.tol**2 * np.square(watched).sum():
                    break
        self.most_steps = max(self.most_steps, taken)

    def measure(self, terms: Terms) -> Sums:
        """The core's sums. The rim must hold its owners' values."""
        return Sums.of(self.sweep.run(terms, FixedBoundary(), NO_STEPS))
