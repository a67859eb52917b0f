"""Accelerated primal-dual steps for a blurred data term, scaled by the intensity, with u ≥ 0.

This is Chen, Lan and Ouyang's method in a metric: Richardson and Lucy's for counts, and ISRA's for
squares. A `lead` takes ever longer steps, and the iterate u is a running average of it. The data
term's gradient and the metric are taken at a point `between` the two.

The gradient is the difference of Aᵀ of `seen`, which changes, and Aᵀ of `given`, which does not.
Arrays of `values` have the shape (planes, rows, columns), and are read past the end of each row.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point, kernel, term
from ddm_kernels.counts import TINY, divergence
from ddm_kernels.frames import Columns, Frame, Span, columns_at, raw_frame, row_at
from ddm_kernels.lanes import (
    LANES,
    Lanes,
    Pointer,
    join,
    load,
    load_rows,
    maximum,
    minimum,
    pointer_to,
    shifted,
    store,
    store_rows,
    where_greater,
    widen,
)
from ddm_kernels.layout import DATA, DUAL, PRIMAL, Row
from ddm_kernels.rows import Step, Terms


@term
class BlurredCounts(NamedTuple):
    """The Poisson data term of Au + background against max(f, 0). `floor` lets pixels leave 0."""

    background: float
    floor: float

    def given(self, f: Lanes) -> Lanes:
        return f * 0 + 1

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return maximum(f, 0) / maximum(blurred + self.background, self.floor)

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return seen - given

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.floor) / maximum(given, 1)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return divergence(maximum(f, 0), maximum(blurred, 0) + self.background)


@term
class BlurredSquares(NamedTuple):
    """The least-squares data term of deconvolution, ½(Au + background − f)²."""

    background: float
    floor: float

    def given(self, f: Lanes) -> Lanes:
        return f - self.background

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return blurred

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return given - seen

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.floor) / (maximum(seen, 0) + self.floor)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return 0.5 * (blurred + self.background - f) * (blurred + self.background - f)


@kernel
def _if_seen(f: Lanes, value: Lanes) -> Lanes:
    """`value` where the image f is data, and 0 where f is NaN or −∞."""
    return where_greater(f, -np.inf, value, 0)


@term
class SeenCounts(NamedTuple):
    """`BlurredCounts` on the pixels where f is not NaN. Here `seen` is the whole descent.

    A pixel that gives those less than `least` of its light steps as if it gave that much.
    """

    background: float
    floor: float
    least: float

    def given(self, f: Lanes) -> Lanes:
        return _if_seen(f, 1)

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return _if_seen(f, maximum(f, 0) / maximum(blurred + self.background, self.floor) - 1)

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return seen

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.background + self.floor) / maximum(given, self.least)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return _if_seen(f, divergence(maximum(f, 0), maximum(blurred, 0) + self.background))


@term
class SeenSquares(NamedTuple):
    """`BlurredSquares` on the pixels where f is not NaN. Here `seen` is the whole descent.

    AᵀAu is taken to be at least `least` · u.
    """

    background: float
    floor: float
    least: float

    def given(self, f: Lanes) -> Lanes:
        return _if_seen(f, f - self.background)

    def seen(self, blurred: Lanes, f: Lanes) -> Lanes:
        return _if_seen(f, f - self.background - blurred)

    def descent(self, seen: Lanes, given: Lanes) -> Lanes:
        return seen

    def metric(self, u: Lanes, seen: Lanes, given: Lanes) -> Lanes:
        return (u + self.floor) / (maximum(given - seen, self.least * u) + self.floor)

    def misfit(self, blurred: Lanes, f: Lanes) -> Lanes:
        return _if_seen(f, 0.5 * (blurred + self.background - f) * (blurred + self.background - f))


class Fields(NamedTuple):
    """The field indices that a scaled gradient step uses. None may have a method's name."""

    lead: int
    between: int
    metric_field: int  # times the step's length
    ahead: int  # the extrapolated lead. Before that, `compare` may use it
    given_field: int  # 0 where it would hold only ones
    anchor: int = 0
    eta: float = 0.0


@entry_point
def compare(
    data_term: Any,
    frame: Frame,
    values: NDArray[Any],
    field: int,
    given: bool,
    start: int,
    stop: int,
) -> None:
    """Write the data term's `seen` (residual) of blurred `values`, or its `given`, to a field.

    Only planes `start` to `stop` are written, with 0 beyond the core.
    """
    raw = raw_frame(frame)
    for z in range(start, stop):
        for y in range(raw.rows):
            row, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
            blurred = pointer_to(values[z, y])
            for j in range(columns.start, columns.stop, LANES):
                f = load(row, DATA * raw.pitch + j)
                new = data_term.given(f) if given else data_term.seen(load(blurred, j), f)
                store(row, field * raw.pitch + j, where_greater(load(columns.core, j), 0, new, 0))


@entry_point
def step_bands(
    terms: Terms,
    fields: Fields,
    frame: Frame,
    own: Frame,
    spread: NDArray[Any],
    step: Step,
    bands: NDArray[np.intp],
    seams: bool,
    start: int,
    stop: int,
) -> None:
    """Take a scaled gradient step on bands of the tile, each given as z0, z1, y0 and y1.

    Only the core of `frame` moves. With an anchor, the regulariser acts only on that of `own`. The
    duals on a band's sides read its neighbours' new pixels, and are read by their steps. So they
    wait for a second call, with `seams`, once all bands have had the first. `spread` is Aᵀ of
    `seen`. In the `Step`, the relaxation is the lead's share in the average, and θ its share in the
    next.
    """
    raw, penalised = raw_frame(frame), raw_frame(own)
    for number in range(start, stop):
        z0, z1, y0, y1 = bands[number, 0], bands[number, 1], bands[number, 2], bands[number, 3]
        inner = Span(z0 + (z0 > 0), z1 - (z1 < raw.planes), y0 + (y0 > 0), y1 - (y1 < raw.rows))
        for z in range(z0, z1 + 1):
            if z < z1 and not seams:
                for y in range(y0, y1):
                    row, columns = row_at(raw, z, y), columns_at(raw, z, y)
                    _primal_row(terms, fields, row, columns, pointer_to(spread[z, y]), step)
            if z > z0:
                for y in range(y0, y1):
                    if (inner.z0 < z <= inner.z1 and inner.y0 <= y < inner.y1) != seams:
                        row, columns = row_at(raw, z - 1, y), columns_at(penalised, z - 1, y)
                        _dual_row(terms, fields, row, columns, step)


@kernel
def _primal_row(
    terms: Terms, fields: Fields, row: Row, columns: Columns, spread: Pointer, step: Step
) -> None:
    pitch, data_term, p = columns.pitch, terms.fidelity, row.moved(DUAL * columns.pitch, 0.0)
    u, lead = shifted(row.start, PRIMAL * pitch), shifted(row.start, fields.lead * pitch)
    between = shifted(row.start, fields.between * pitch)
    for j in range(columns.start, columns.stop, LANES):
        moves, old = load(columns.core, j), load(lead, j)
        seen = where_greater(moves, 0, load(spread, j), 0)
        given = load(row.start, fields.given_field * pitch + j) if fields.given_field else moves
        metric = moves * step.tau * data_term.metric(load(between, j), seen, given)
        descent = data_term.descent(seen, given)
        if fields.anchor:
            descent = descent + fields.eta * (load(row.start, fields.anchor * pitch + j) - old)
            metric = metric / (1 + metric * fields.eta)
        smoothing = terms.weight * terms.operator.minus_adjoint(p, columns.inside, pitch, j)
        new = maximum(old + metric * descent + metric * smoothing, 0)
        average = load(u, j) + step.relaxation * (new - load(u, j))
        store(row.start, fields.metric_field * pitch + j, metric)
        store(row.start, fields.ahead * pitch + j, new + (new - old))
        store(lead, j, new)
        store(u, j, average)
        store(between, j, average + step.theta * (new - average))


@kernel
def _dual_row(terms: Terms, fields: Fields, row: Row, columns: Columns, step: Step) -> None:
    pitch, p = columns.pitch, shifted(row.start, DUAL * columns.pitch)
    metric, ahead = (
        row.moved(fields.metric_field * pitch, 0.0),
        row.moved(fields.ahead * pitch, 0.0),
    )
    for j in range(columns.start, columns.stop, LANES):
        g = terms.operator.apply(ahead, columns.inside, j)
        if fields.anchor:
            g = g * load(columns.core, j)
        sigma = step.sigma / maximum(terms.operator.largest_read(metric, j), TINY)
        moved = load_rows(p, j, pitch, g) + g * sigma
        radius = terms.weighting.factor(row.start, columns, j)
        store_rows(p, j, pitch, radius * terms.norm.project(moved / radius))


@entry_point
def total_misfit(data_term: Any, frame: Frame, values: NDArray[Any]) -> float:
    """The data term on the core, for the blurred `values`."""
    raw, sums = raw_frame(frame), np.zeros(LANES)
    for z in range(raw.core.z0, raw.core.z1):
        for y in range(raw.core.y0, raw.core.y1):
            row, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
            blurred = pointer_to(values[z, y])
            for j in range(columns.start, columns.stop, LANES):
                misfit = data_term.misfit(load(blurred, j), load(row, DATA * raw.pitch + j))
                wide = widen(where_greater(load(columns.core, j), 0, misfit, 0))
                store(pointer_to(sums), 0, load(pointer_to(sums), 0) + wide)
    return float(sums.sum())


class Movement(NamedTuple):
    """Convergence sums over observed pixels: of the iterate's squared change, u, u² and 1."""

    moved: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    pixels: float = 0.0


@entry_point
def movement(frame: Frame, earlier: int, cap: float) -> NDArray[np.float64]:
    """Sum the core's change since the field `earlier`, as a `Movement`. Values clip at `cap`."""
    raw, sums = raw_frame(frame), np.zeros((4, LANES))
    for z in range(raw.core.z0, raw.core.z1):
        for y in range(raw.core.y0, raw.core.y1):
            row, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
            for j in range(columns.start, columns.stop, LANES):
                u = minimum(load(row, PRIMAL * raw.pitch + j), cap)
                change = u - minimum(load(row, earlier * raw.pitch + j), cap)
                f = load(row, DATA * raw.pitch + j)
                parts = join(join(change * change, u), join(u * u, 1))
                wide = widen(parts * _if_seen(f, load(columns.core, j)))
                so_far = load_rows(pointer_to(sums), 0, LANES, wide)
                store_rows(pointer_to(sums), 0, LANES, so_far + wide)
    return np.asarray(sums.sum(axis=1))
