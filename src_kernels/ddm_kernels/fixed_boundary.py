"""Primal-dual steps on a subdomain that does not overlap its neighbours.

Pixels beyond the core, and chosen duals along its border, hold still. They carry the boundary
conditions of a local problem.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point, kernel, term
from ddm_kernels.frames import ZONES, Columns, Frame, columns_at, raw_frame, row_at, zone
from ddm_kernels.lanes import (
    LANES,
    Pointer,
    load,
    load_rows,
    shifted,
    store,
    store_rows,
    where_greater,
)
from ddm_kernels.layout import DATA, DUAL, PRIMAL, Row, aligned_zeros
from ddm_kernels.rows import Step, Terms


@term
class FixedBoundary(NamedTuple):
    """The row updates of a primal-dual step with fixed boundary values; replaces a `Coupling`.

    Stacks of fields are given by their first index. With a `flux` other than the dual p, it is p
    that is extrapolated: that stack holds 2p less the previous p, and the primal step reads it.
    Otherwise, with an `anchor`, the dual step is averaged with that stack, which counts `pull`
    times as much as the step.
    """

    flux: int = DUAL
    anchor: int = 0
    pull: float = 0.0

    def primal_row(
        self, terms: Terms, row: Row, columns: Columns, extrapolated: Pointer, step: Step
    ) -> None:
        pitch = columns.pitch
        f, u = shifted(row.start, DATA * pitch), shifted(row.start, PRIMAL * pitch)
        flux = row.moved(self.flux * pitch, 0.0)
        for j in range(columns.start, columns.stop, LANES):
            old = load(u, j)
            descent = terms.weight * terms.operator.minus_adjoint(flux, columns.inside, pitch, j)
            new = terms.fidelity.prox(old, load(f, j), descent, step.tau)
            new = where_greater(load(columns.core, j), 0, new, old)
            store(u, j, new)
            store(extrapolated, j, new + step.theta * (new - old))

    def dual_row(
        self, terms: Terms, row: Pointer, columns: Columns, extrapolated: Row, step: Step
    ) -> None:
        # As in `Coupling`, each case gets a loop without tests in it.
        if self.flux != DUAL:
            _dual_row(FixedBoundary(self.flux, 0, 0.0), terms, row, columns, extrapolated, step)
        elif self.anchor:
            _dual_row(
                FixedBoundary(DUAL, self.anchor, self.pull), terms, row, columns, extrapolated, step
            )
        else:
            _dual_row(FixedBoundary(DUAL, 0, 0.0), terms, row, columns, extrapolated, step)


@kernel
def _dual_row(
    boundary: FixedBoundary,
    terms: Terms,
    row: Pointer,
    columns: Columns,
    extrapolated: Row,
    step: Step,
) -> None:
    pitch, share = columns.pitch, boundary.pull / (1 + boundary.pull)
    p, flux = shifted(row, DUAL * pitch), shifted(row, boundary.flux * pitch)
    for j in range(columns.start, columns.stop, LANES):
        g = terms.norm.extend(terms.operator.apply(extrapolated, columns.inside, j))
        old, free = load_rows(p, j, pitch, g), load_rows(columns.free, j, pitch, g)
        moved = old + step.sigma * (g * free)
        if boundary.anchor:
            moved = moved + share * (load_rows(row, boundary.anchor * pitch + j, pitch, g) - moved)
        new = where_greater(free, 0, terms.norm.project(moved), old)
        store_rows(p, j, pitch, new)
        if boundary.flux != DUAL:
            held = load_rows(flux, j, pitch, g)
            store_rows(flux, j, pitch, where_greater(free, 0, new + (new - old), held))


class FreeDuals:
    """A mask of the dual components that may change, by their pixel's `zone` in the tile.

    A component is free if the pixel's zone is among `along` on the component's own axis, and among
    `across` on the others. `inverted` frees the rest instead.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        core: tuple[slice, ...],
        components: int,
        along: Collection[int],
        across: Collection[int],
        *,
        inverted: bool = False,
    ) -> None:
        self._zones = [
            zone(np.arange(n), part.start, part.stop, n)
            for n, part in zip(shape, core, strict=True)
        ]
        own_axes = [len(shape) - 1, *range(len(shape) - 1), None][:components]
        self._free = np.ones((len(ZONES), len(ZONES), components, shape[-1]), bool)
        every = np.array(ZONES)
        zones = [*(every[:, None, None], every[:, None])[: len(shape) - 1], self._zones[-1]]
        for component, own in enumerate(own_axes):
            for axis, each in enumerate(zones):
                self._free[:, :, component] &= np.isin(each, [*(along if axis == own else across)])
        self._free ^= inverted

    def table(self, state: NDArray[Any]) -> NDArray[Any]:
        """The mask of free duals by zone, laid out as `Frame.free` for this state."""
        table = aligned_zeros((*self._free.shape[:-1], state.shape[-1]), state.dtype)
        table[..., : self._free.shape[-1]] = self._free
        return table

    def indices(self, state: NDArray[Any]) -> NDArray[np.intp]:
        """The indices of the free duals in the flattened state."""
        components, columns = self._free.shape[2:]
        rows = self._zones[1] if len(self._zones) == 3 else [0]
        chosen = np.zeros(state.shape, bool)
        chosen[:, :, DUAL : DUAL + components, :columns] = self._free[self._zones[0][:, None], rows]
        return np.flatnonzero(chosen)


def component_along(axis: int, ndim: int) -> int:
    """The component of a gradient that belongs to an axis."""
    return (axis + 1) % ndim


@entry_point
def add_gradient(operator: Any, frame: Frame, stack: int, factor: float) -> None:
    """Add `factor` times the iterate's gradient to a stack of fields."""
    raw = raw_frame(frame)
    for z in range(raw.planes):
        for y in range(raw.rows):
            row, columns = row_at(raw, z, y), columns_at(raw, z, y)
            u, target = row.moved(PRIMAL * raw.pitch, 0.0), shifted(row.start, stack * raw.pitch)
            for j in range(columns.start, columns.stop, LANES):
                g = operator.apply(u, columns.inside, j)
                store_rows(target, j, raw.pitch, load_rows(target, j, raw.pitch, g) + factor * g)
