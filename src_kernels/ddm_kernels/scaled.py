"""Accelerated primal-dual steps for a blurred data term, scaled by the intensity, with u ≥ 0.

This is Chen, Lan and Ouyang's method in a metric. A `lead` takes ever longer steps, and the iterate
u is a running average of it. The data term's gradient and the metric are taken at a point between
the two.

Other arrays than the state have the shape (planes, rows, columns). Their rows are read and written
in whole lanes, past their end.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.blurred_terms import if_seen
from ddm_kernels.compilation import entry_point, kernel
from ddm_kernels.counts import TINY
from ddm_kernels.frames import Columns, Frame, columns_at, raw_frame, row_at
from ddm_kernels.lanes import (
    LANES,
    Pointer,
    join,
    load,
    load_rows,
    maximum,
    minimum,
    pointer_to,
    prefetch,
    row_of,
    shifted,
    shrinkage,
    store,
    store_rows,
    total,
    where_greater,
    widen,
)
from ddm_kernels.layout import DATA, DUAL, PRIMAL, Row
from ddm_kernels.rows import Step, Terms


class Fields(NamedTuple):
    """Where a scaled gradient step finds its fields. None may have a method's name."""

    lead: int
    given_field: int  # 0 where it would hold only ones
    duals: Any  # how they are kept; see `duals`
    anchor: int = 0
    eta: float = 0.0
    dither: float = 0.0  # for rounding the duals


class Scratch(NamedTuple):
    """Rows that hold a pixel's extrapolated lead and its metric, until the duals have read them.

    The lead of row y in plane z lies at `of_planes`[z] + `of_rows`[y], and its metric a pitch on.
    """

    values: NDArray[Any]
    of_planes: NDArray[np.intp]
    of_rows: NDArray[np.intp]


@entry_point
def compare(
    data_term: Any,
    frame: Frame,
    blurred: NDArray[Any],
    out: NDArray[Any],
    given: bool,
    start: int,
    stop: int,
) -> None:
    """Write the data term's `seen` (residual) of the `blurred` iterate, or its `given`, to `out`.

    Only planes `start` to `stop` are written, with 0 beyond the core. The arrays may be the same.
    """
    raw = raw_frame(frame)
    for z in range(start, stop):
        for y in range(raw.rows):
            row, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
            source, target = row_of(blurred, z, y), row_of(out, z, y)
            for j in range(columns.start, columns.stop, LANES):
                f = load(row, DATA * raw.pitch + j)
                new = data_term.given(f) if given else data_term.seen(load(source, j), f)
                store(target, j, where_greater(load(columns.core, j), 0, new, 0))


@entry_point
def step_bands(
    terms: Terms,
    fields: Fields,
    frame: Frame,
    own: Frame,
    spread: NDArray[Any],
    between: NDArray[Any],
    step: Step,
    scratch: Scratch,
    bands: NDArray[np.intp],
) -> None:
    """Take a scaled gradient step on bands of the tile, and write the next point `between`.

    A band gives z0, z1, y0 and y1 of the pixels that move, and then of the duals that follow them.
    Only the core of `frame` moves. With an anchor, the regulariser acts only on that of `own`.
    `spread` is Aᵀ of `seen`, and may be `between`. In the `Step`, the relaxation is the lead's
    share in the average, and θ its share in the next.
    """
    raw, penalised, held = raw_frame(frame), raw_frame(own), pointer_to(scratch.values)
    of_planes, of_rows = pointer_to(scratch.of_planes), pointer_to(scratch.of_rows)
    for number in range(len(bands)):
        band = shifted(pointer_to(bands), 8 * number)
        for z in range(min(band[0], band[4] + 1), max(band[1], band[5] + 1)):
            if band[0] <= z < band[1]:
                for y in range(band[2], band[3]):
                    row, columns = row_at(raw, z, y), columns_at(raw, z, y)
                    ahead = shifted(held, of_planes[z] + of_rows[y])
                    source, target = row_of(spread, z, y), row_of(between, z, y)
                    _primal_row(terms, fields, row, columns, source, target, ahead, step)
            if band[4] < z <= band[5]:
                for y in range(band[6], band[7]):
                    here, across = of_planes[z - 1], of_rows[y]
                    extrapolated = Row(
                        shifted(held, here + across),
                        of_planes[max(z - 2, 0)] - here,
                        of_planes[min(z, raw.planes - 1)] - here,
                        of_rows[max(y - 1, 0)] - across,
                        of_rows[min(y + 1, raw.rows - 1)] - across,
                        0.0,
                    )
                    start, columns = row_at(raw, z - 1, y).start, columns_at(penalised, z - 1, y)
                    _dual_row(terms, fields, start, columns, extrapolated, step)


@kernel
def _primal_row(
    terms: Terms,
    fields: Fields,
    row: Row,
    columns: Columns,
    spread: Pointer,
    between: Pointer,
    ahead: Pointer,
    step: Step,
) -> None:
    pitch, data_term, pull = columns.pitch, terms.fidelity, terms.weight * fields.duals.unit
    u, lead = shifted(row.start, PRIMAL * pitch), shifted(row.start, fields.lead * pitch)
    p = fields.duals.with_neighbours(row.moved(DUAL * pitch, 0.0))
    for j in range(columns.start, columns.stop, LANES):
        moves, old, average = load(columns.core, j), load(lead, j), load(u, j)
        seen = where_greater(moves, 0, load(spread, j), 0)
        given = load(row.start, fields.given_field * pitch + j) if fields.given_field else moves
        here = average + step.relaxation * (old - average)
        metric = moves * step.tau * data_term.metric(here, seen, given)
        descent = data_term.descent(seen, given)
        if fields.anchor:
            descent = descent + fields.eta * (load(row.start, fields.anchor * pitch + j) - old)
            metric = metric / (1 + metric * fields.eta)
        smoothing = pull * terms.operator.minus_adjoint(p, columns.inside, pitch, j)
        new = maximum(old + metric * descent + metric * smoothing, 0)
        average = average + step.relaxation * (new - average)
        store(ahead, j, new + (new - old))
        store(ahead, pitch + j, metric)
        store(lead, j, new)
        store(u, j, average)
        store(between, j, average + step.theta * (new - average))


@kernel
def _dual_row(
    terms: Terms, fields: Fields, row: Pointer, columns: Columns, ahead: Row, step: Step
) -> None:
    pitch, p = columns.pitch, shifted(row, DUAL * columns.pitch)
    in_units = step.sigma / fields.duals.unit
    metric, coming = ahead.component(1, pitch), shifted(row, 2 * columns.plane_size)
    for j in range(columns.start, columns.stop, LANES):
        g = terms.operator.apply(ahead, columns.inside, j)
        # The processor does not foresee what the next plane's step reads, from so many short runs.
        prefetch(coming, PRIMAL * pitch + j)
        prefetch(coming, fields.lead * pitch + j)
        prefetch(coming, (fields.lead + 1) * pitch + j)
        prefetch(coming, fields.given_field * pitch + j)
        for field in range(DUAL, DUAL + fields.duals.fields_for(g)):
            prefetch(coming, columns.plane_size + field * pitch + j)
        sigma = in_units / maximum(terms.operator.largest_read(metric, j), TINY)
        if fields.anchor:
            sigma = sigma * load(columns.core, j)
        moved = fields.duals.read(p, j, pitch, g) + g * sigma
        # The projection on a Euclidean ball, with as few products for each component as can be.
        curvature = fields.duals.unit / terms.weighting.factor(row, columns, j)
        shrunk = shrinkage(total(moved * moved) * (curvature * curvature))
        fields.duals.write(p, j, pitch, moved, shrunk, fields.dither)


@entry_point
def write_between(
    frame: Frame, lead: int, share: float, out: NDArray[Any], start: int, stop: int
) -> None:
    """Write the point that lies `share` of the way from the iterate to its lead, on some planes."""
    raw = raw_frame(frame)
    for z in range(start, stop):
        for y in range(raw.rows):
            row, target = row_at(raw, z, y).start, row_of(out, z, y)
            for j in range(0, raw.pitch - LANES, LANES):
                u = load(row, PRIMAL * raw.pitch + j)
                store(target, j, u + share * (load(row, lead * raw.pitch + j) - u))


@entry_point
def add_misfit(
    data_term: Any, frame: Frame, blurred: NDArray[Any], sums: NDArray[Any], start: int, stop: int
) -> None:
    """Add the core's data term for the `blurred` iterate to each plane's `LANES` sums."""
    raw = raw_frame(frame)
    for z in range(max(start, raw.core.z0), min(stop, raw.core.z1)):
        own = shifted(pointer_to(sums), z * LANES)
        for y in range(raw.core.y0, raw.core.y1):
            row, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
            source = row_of(blurred, z, y)
            for j in range(columns.start, columns.stop, LANES):
                misfit = data_term.misfit(load(source, j), load(row, DATA * raw.pitch + j))
                wide = widen(where_greater(load(columns.core, j), 0, misfit, 0))
                store(own, 0, load(own, 0) + wide)


class Statistics(NamedTuple):
    """Deconvolution's sums: the regulariser, and over observed pixels, change², u, u² and 1."""

    penalty: float = 0.0
    moved: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    pixels: float = 0.0


@entry_point
def add_statistics(
    terms: Terms,
    frame: Frame,
    earlier: int,
    cap: float,
    offset: float,
    sums: NDArray[np.float64],
    start: int,
    stop: int,
) -> None:
    """Add the core's `Statistics` to rows of `LANES` sums for each of some planes.

    The change is that since the field `earlier`. But for the regulariser, values clip at `cap`.
    `offset` is what will be added to the iterate in the end.
    """
    raw = raw_frame(frame)
    for z in range(max(start, raw.core.z0), min(stop, raw.core.z1)):
        own = shifted(pointer_to(sums), z * sums.shape[1] * LANES)
        for y in range(raw.core.y0, raw.core.y1):
            row, columns = row_at(raw, z, y), columns_at(raw, z, y)
            iterate = row.moved(PRIMAL * raw.pitch, offset)
            for j in range(columns.start, columns.stop, LANES):
                length = terms.norm.length(terms.operator.apply(iterate, columns.inside, j))
                penalty = terms.weight * terms.weighting.factor(row.start, columns, j) * length
                u = minimum(load(iterate.start, j), cap)
                change = u - minimum(load(row.start, earlier * raw.pitch + j), cap)
                f = load(row.start, DATA * raw.pitch + j)
                parts = join(join(change * change, u), join(u * u, 1)) * if_seen(f, 1)
                wide = widen(join(penalty, parts) * load(columns.core, j))
                store_rows(own, 0, LANES, load_rows(own, 0, LANES, wide) + wide)
