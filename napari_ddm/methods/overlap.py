"""The default method: the whole-image iteration, computed exactly, tile by tile."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from ddm_kernels import layout, sweep
from numpy.typing import NDArray

from napari_ddm.backends.base import Cell
from napari_ddm.checks import positive_integer
from napari_ddm.methods.base import Method, Round, Sums
from napari_ddm.methods.step_sizes import AcceleratedSteps
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile


@dataclass(frozen=True)
class Overlap(Method):
    """Subdomains that carry enough overlap to take several steps alone.

    A step reads a fixed distance around each pixel. With `steps` times that distance of overlap, a
    subdomain's core holds after `steps` steps exactly what a solver of the whole image would; then
    neighbours refresh each other's overlap. The result does not depend on the tiling.

    Parameters
    ----------
    steps : int, optional
        Steps between two exchanges: by default 16 in 2D and 8 in 3D. More steps mean fewer and
        larger messages, which suits a slow network, and more work done twice.
    """

    name = "overlap"
    _rounds_may_shorten = True

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            object.__setattr__(self, "steps", positive_integer("steps", self.steps))

    def _round_steps(self, structure: Structure) -> int:
        return self.steps or (16 if len(structure.reach.before) == 2 else 8)

    def _overlap(self, structure: Structure) -> Reach:
        # A step applies the operator after its adjoint; measuring the gap applies each once more.
        step, measure = (
            structure.reach + structure.reach.adjoint,
            structure.reach | structure.reach.adjoint,
        )
        return step * self._round_steps(structure) + measure

    def _fields(self, structure: Structure) -> int:
        return layout.DUAL + structure.duals

    def _subdomain(self, energy: Energy, tile: Tile, pixels: NDArray[Any]) -> "_Subdomain":
        return _Subdomain(energy, tile, pixels)

    def _coordinator(self, energy: Energy, tiles: list[Tile]) -> "_Coordinator":
        return _Coordinator(energy, tiles)


class _Coordinator:
    def __init__(self, energy: Energy, tiles: list[Tile]) -> None:
        self._positions = [tile.position for tile in tiles]
        self._step_sizes = AcceleratedSteps(energy)

    def round(self, steps: int) -> Round:
        task = functools.partial(_advance, steps=self._step_sizes.take(steps))
        reports = yield dict.fromkeys(self._positions, task)
        return Sums.total(reports.values())


class _Subdomain:
    def __init__(self, energy: Energy, tile: Tile, pixels: NDArray[Any]) -> None:
        self._energy, self._columns = energy, tile.domain.shape[-1]
        self._core = tile.core.within(tile.domain)
        self._state = layout.new_state(pixels.shape, energy.structure.duals, energy.units.dtype)
        fields = layout.fields_of(self._state, pixels.shape)
        energy.units.load(pixels, out=fields[layout.DATA])
        fields[layout.PRIMAL] = fields[layout.DATA]
        self._solution: NDArray[Any] = fields[layout.PRIMAL][self._core]

        changing = fields[layout.PRIMAL :]
        self._sent, self._received = (
            {name: changing[:, *box.within(tile.domain)] for name, box in boxes if box}
            for boxes in (
                [(other.position, tile.core & other.domain) for other in tile.neighbours],
                [(other.position, other.core & tile.domain) for other in tile.neighbours],
            )
        )

    def solution(self) -> NDArray[Any]:
        return self._solution

    def advance(self, cell: Cell, steps: NDArray[np.float64]) -> Sums:
        for sender, strip in cell.take_inbox():
            self._received[sender][...] = strip
        terms, units = self._energy.terms, self._energy.units
        offset = units.offset / units.scale
        sums = Sums(*sweep.advance(terms, self._state, self._columns, self._core, steps, offset))
        cell.outbox.extend((name, strip.copy()) for name, strip in self._sent.items())
        return sums


def _advance(cell: Cell, steps: NDArray[np.float64]) -> Sums:
    subdomain: _Subdomain = cell.state
    return subdomain.advance(cell, steps)
