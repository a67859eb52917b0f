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

from ddm_kernels.compilation import entry_point, term
from ddm_kernels.counts import TINY, divergence
from ddm_kernels.frames import Columns, Frame, columns_at, field_beside, raw_frame, row_at
from ddm_kernels.lanes import (
    LANES,
    Lanes,
    Pointer,
    load,
    load_rows,
    maximum,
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
    """The divergence of Au + background from max(f, 0). `floor` lets pixels leave 0."""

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
    """The squared misfit behind a blur, ½(Au + background − f)²."""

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


@term
class Scaled(NamedTuple):
    """The row operations of a scaled step, in place of a `Coupling`. Fields are given by index.

    In a `Step`, the relaxation is the lead's share in the average, and θ its share in the next.
    """

    lead: int
    between: int  # after `aim`, where the data term alone would take the lead
    metric_field: int  # the metric times the step's length
    given_field: int  # 0 where it would hold only ones
    anchor: int = 0
    eta: float = 0.0

    def primal_row(
        self, terms: Terms, row: Row, columns: Columns, extrapolated: Pointer, step: Step
    ) -> None:
        pitch = columns.pitch
        u, lead = shifted(row.start, PRIMAL * pitch), shifted(row.start, self.lead * pitch)
        p, metric = row.moved(DUAL * pitch, 0.0), shifted(row.start, self.metric_field * pitch)
        between = shifted(row.start, self.between * pitch)
        for j in range(columns.start, columns.stop, LANES):
            descent = terms.weight * terms.operator.minus_adjoint(p, columns.inside, pitch, j)
            new = maximum(load(between, j) + load(metric, j) * descent, 0)
            average = load(u, j) + step.relaxation * (new - load(u, j))
            store(extrapolated, j, new + (new - load(lead, j)))
            store(lead, j, new)
            store(u, j, average)
            store(between, j, average + step.theta * (new - average))

    def dual_row(
        self, terms: Terms, row: Pointer, columns: Columns, extrapolated: Row, step: Step
    ) -> None:
        pitch, p = columns.pitch, shifted(row, DUAL * columns.pitch)
        metric = field_beside(row, self.metric_field, columns, extrapolated)
        for j in range(columns.start, columns.stop, LANES):
            g = terms.operator.apply(extrapolated, columns.inside, j)
            if self.anchor:
                g = g * load(columns.core, j)
            sigma = step.sigma / maximum(terms.operator.largest_read(metric, j), TINY)
            moved = load_rows(p, j, pitch, g) + g * sigma
            radius = terms.weighting.factor(row, columns, j)
            store_rows(p, j, pitch, radius * terms.norm.project(moved / radius))


@entry_point
def compare(data_term: Any, frame: Frame, values: NDArray[Any], field: int, given: bool) -> None:
    """Write `seen` for the blurred `values`, or else `given`, to a field: 0 beyond the core."""
    raw = raw_frame(frame)
    for z in range(raw.planes):
        for y in range(raw.rows):
            row, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
            blurred = pointer_to(values[z, y])
            for j in range(columns.start, columns.stop, LANES):
                f = load(row, DATA * raw.pitch + j)
                new = data_term.given(f) if given else data_term.seen(load(blurred, j), f)
                store(row, field * raw.pitch + j, where_greater(load(columns.core, j), 0, new, 0))


@entry_point
def aim(data_term: Any, frame: Frame, values: NDArray[Any], fields: Scaled, length: float) -> None:
    """Store the metric, and the lead's step for the data term. `values` is Aᵀ of `seen`."""
    raw = raw_frame(frame)
    pitch = raw.pitch
    for z in range(raw.planes):
        for y in range(raw.rows):
            row, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
            spread = pointer_to(values[z, y])
            for j in range(columns.start, columns.stop, LANES):
                inside = load(columns.core, j)
                seen = where_greater(inside, 0, load(spread, j), 0)
                lead = load(row, fields.lead * pitch + j)
                between = load(row, fields.between * pitch + j)
                given = load(row, fields.given_field * pitch + j) if fields.given_field else inside
                metric = inside * length * data_term.metric(between, seen, given)
                descent = data_term.descent(seen, given)
                if fields.anchor:
                    descent = descent + fields.eta * (load(row, fields.anchor * pitch + j) - lead)
                    metric = metric / (1 + metric * fields.eta)
                store(row, fields.metric_field * pitch + j, metric)
                store(row, fields.between * pitch + j, lead + metric * descent)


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
