"""The loops of a sweep: several primal-dual steps, and the gap after them, in one pass over memory.

Each step trails the one before it by the operator's width, so a pixel takes all its steps while it
is in cache. The extrapolated iterate is never stored whole: each step keeps its last planes in a
ring. A 3D state is crossed in bands of rows, so that this holds for planes of any size, and a
band's last rows are kept in a seam, for the next band. A 4D state takes one step in a pass, as no
cache holds several of its volumes.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point, kernel
from ddm_kernels.fixed_boundary import FixedBoundary
from ddm_kernels.frames import (
    Frame,
    RawFrame,
    as_2d,
    columns_at,
    grown,
    raw_frame_at,
    row_at,
    volume_at,
)
from ddm_kernels.lanes import LANES, Pointer, load, pointer_to, shifted, store
from ddm_kernels.layout import Row, Row4D
from ddm_kernels.rows import Coupling, Step, Terms, Uncoupled, measure_row

RowOperations: TypeAlias = Coupling | Uncoupled | FixedBoundary


class Pass(NamedTuple):
    """The options of one pass over the state."""

    later: int  # steps that will follow this pass before the overlap is refreshed
    measure: bool


class States(NamedTuple):
    """The states that one call works on. All are laid out like the frame's."""

    distances: NDArray[np.intp]  # in elements, from the frame's own
    offsets: NDArray[np.float64]


class Rings(NamedTuple):
    """Ring buffers for the extrapolated iterates of the steps that a wavefront pipelines."""

    band: int  # the rows that a step takes before the next step follows
    ring: NDArray[Any]
    seams: NDArray[Any]


class Volumes(NamedTuple):
    """The first axis of a 4D state: its length, and the core's range along it."""

    total: int
    start: int
    stop: int


@entry_point
def sweep_2d(
    terms: Terms,
    coupling: RowOperations,
    steps: NDArray[np.float64],
    plan: Pass,
    frame: Frame,
    states: States,
    rings: Rings,
    sums: NDArray[np.float64],
) -> None:
    for n in range(len(sums)):
        raw = raw_frame_at(frame, states.distances[n])
        own = shifted(pointer_to(sums), n * sums[0].size)
        _wavefront_2d(terms, coupling, steps, plan, as_2d(raw), rings, states.offsets[n], own)


@entry_point
def sweep_3d(
    terms: Terms,
    coupling: RowOperations,
    steps: NDArray[np.float64],
    plan: Pass,
    frame: Frame,
    states: States,
    rings: Rings,
    sums: NDArray[np.float64],
) -> None:
    for n in range(len(sums)):
        raw = raw_frame_at(frame, states.distances[n])
        own = shifted(pointer_to(sums), n * sums[0].size)
        _wavefront_3d(terms, coupling, steps, plan, raw, rings, states.offsets[n], own)


@entry_point
def sweep_4d(
    volumes: Volumes,
    terms: Terms,
    coupling: Uncoupled,
    steps: NDArray[np.float64],
    plan: Pass,
    frame: Frame,
    states: States,
    rings: Rings,
    sums: NDArray[np.float64],
) -> None:
    """Take steps on 4D states one after another, and then any sums. `frame` is a first volume."""
    count, lag = len(steps), terms.operator.looks_back() + 1
    for n in range(len(sums)):
        first = raw_frame_at(frame, states.distances[n])
        for m in range(count):
            step = Step(steps[m, 0], steps[m, 1], steps[m, 2], steps[m, 3], 0.0)
            margin = (plan.later + count - m) * lag
            _step_4d(terms, coupling, step, margin, volumes, first, pointer_to(rings.ring))
        if plan.measure:
            own = shifted(pointer_to(sums), n * sums[0].size)
            _measure_4d(terms, volumes, first, states.offsets[n], own)


@kernel
def _wavefront_2d(
    terms: Terms,
    coupling: RowOperations,
    steps: NDArray[np.float64],
    plan: Pass,
    raw: RawFrame,
    rings: Rings,
    offset: float,
    sums: Pointer,
) -> None:
    """One pass of steps and sums in 2D. The 3D loop would cost a hundred pixels' time per row."""
    count, band, lag = len(steps), rings.band, terms.operator.looks_back() + 1
    pitch, core = raw.pitch, raw.core
    last_slot = 2 * lag - 1  # a mask: a `Row` looks one plane back at most, so the lag is 1 or 2
    for front in range(0, raw.planes + count * lag, band):
        for m in range(count):
            # Pixels too far out to reach the core in the steps that remain are skipped.
            span, start = grown(raw, (plan.later + count - m) * lag), front - m * lag
            step = Step(steps[m, 0], steps[m, 1], steps[m, 2], steps[m, 3], 0.0)
            slots = shifted(pointer_to(rings.ring), m * 2 * lag * pitch)
            for z in range(max(start, span.z0), min(start + band, span.z1 + 1)):
                new, old = (z & last_slot) * pitch, ((z - 1) & last_slot) * pitch
                older = ((z - 2) & last_slot) * pitch
                if z < span.z1:
                    row, columns = row_at(raw, z, 0), columns_at(raw, z, 0)
                    coupling.primal_row(terms, row, columns, shifted(slots, new), step)
                if z > span.z0:
                    before = older - old if z - 1 > span.z0 else 0
                    after = new - old if z < span.z1 else 0
                    extrapolated = Row(shifted(slots, old), before, after, 0, 0, 0.0)
                    behind, columns = row_at(raw, z - 1, 0).start, columns_at(raw, z - 1, 0)
                    coupling.dual_row(terms, behind, columns, extrapolated, step)
        if plan.measure:
            start = front - count * lag
            for z in range(max(start, core.z0), min(start + band, core.z1)):
                measure_row(terms, row_at(raw, z, 0), columns_at(raw, z, 0), offset, sums)


@kernel
def _wavefront_3d(
    terms: Terms,
    coupling: RowOperations,
    steps: NDArray[np.float64],
    plan: Pass,
    raw: RawFrame,
    rings: Rings,
    offset: float,
    sums: Pointer,
) -> None:
    count, lag, (band, ring, seams) = len(steps), terms.operator.looks_back() + 1, rings
    planes, rows, pitch, core = raw.planes, raw.rows, raw.pitch, raw.core
    plane_size = ring.shape[2] * pitch
    for band_start in range(0, rows + count * lag, band):
        for front in range(planes + count * lag):
            for m in range(count):
                span = grown(raw, (plan.later + count - m) * lag)
                z, start = front - m * lag, band_start - m * lag
                first, stop = max(start, span.y0), min(start + band, span.y1 + 1)
                if z < span.z0 or z > span.z1 or first >= stop:
                    continue
                step = Step(steps[m, 0], steps[m, 1], steps[m, 2], steps[m, 3], 0.0)
                # The ring holds row y of plane z in slot z mod (lag + 1), at (y − first + lag).
                slots = shifted(
                    pointer_to(ring), m * (lag + 1) * plane_size + (lag - first) * pitch
                )
                new, old = z % (lag + 1) * plane_size, (z + lag) % (lag + 1) * plane_size
                older = (z + lag - 1) % (lag + 1) * plane_size
                seam = shifted(pointer_to(seams), (m * planes + z) * lag * pitch)
                if z < span.z1 and first > span.y0:
                    _copy(seam, shifted(slots, new + (first - lag) * pitch), lag * pitch)
                if z < span.z1:
                    for y in range(first, min(stop, span.y1)):
                        target = shifted(slots, new + y * pitch)
                        row, columns = row_at(raw, z, y), columns_at(raw, z, y)
                        coupling.primal_row(terms, row, columns, target, step)
                if z > span.z0:
                    for y in range(max(first - 1, span.y0), stop - 1):
                        extrapolated = Row(
                            shifted(slots, old + y * pitch),
                            older - old if z - 1 > span.z0 else 0,
                            new - old if z < span.z1 else 0,
                            -pitch if y > span.y0 else 0,
                            pitch if y + 1 < span.y1 else 0,
                            0.0,
                        )
                        behind, columns = row_at(raw, z - 1, y).start, columns_at(raw, z - 1, y)
                        coupling.dual_row(terms, behind, columns, extrapolated, step)
                if z < span.z1 and stop <= span.y1:
                    _copy(shifted(slots, new + (stop - lag) * pitch), seam, lag * pitch)
            z, start = front - count * lag, band_start - count * lag
            if plan.measure and core.z0 <= z < core.z1:
                for y in range(max(start, core.y0), min(start + band, core.y1)):
                    row, columns = row_at(raw, z, y), columns_at(raw, z, y)
                    measure_row(terms, row, columns, offset, sums)


@kernel
def _step_4d(
    terms: Terms,
    coupling: Uncoupled,
    step: Step,
    margin: int,
    volumes: Volumes,
    first: RawFrame,
    ring: Pointer,
) -> None:
    """One step on the core and a `margin` around it. The duals trail the iterate by a volume."""
    slots, span, pitch = terms.operator.looks_back() + 2, grown(first, margin), first.pitch
    start, stop = max(volumes.start - margin, 0), min(volumes.stop + margin, volumes.total)
    plane_size = first.rows * pitch
    volume_size = first.planes * plane_size
    for w in range(start, stop + 1):
        new, old = w % slots * volume_size, (w + slots - 1) % slots * volume_size
        older = (w + slots - 2) % slots * volume_size
        if w < stop:
            raw = volume_at(first, w)
            for z in range(span.z0, span.z1):
                for y in range(span.y0, span.y1):
                    target = shifted(ring, new + z * plane_size + y * pitch)
                    row, columns = _row_4d(raw, volumes, w, z, y), columns_at(raw, z, y)
                    coupling.primal_row(terms, row, columns, target, step)
        if w > start:
            raw = volume_at(first, w - 1)
            before, after = older - old if w - 1 > start else 0, new - old if w < stop else 0
            for z in range(span.z0, span.z1):
                for y in range(span.y0, span.y1):
                    within = Row(
                        shifted(ring, old + z * plane_size + y * pitch),
                        -plane_size if z > span.z0 else 0,
                        plane_size if z + 1 < span.z1 else 0,
                        -pitch if y > span.y0 else 0,
                        pitch if y + 1 < span.y1 else 0,
                        0.0,
                    )
                    extrapolated = Row4D(within.start, within, before, after, raw.planes)
                    behind, columns = row_at(raw, z, y).start, columns_at(raw, z, y)
                    coupling.dual_row(terms, behind, columns, extrapolated, step)


@kernel
def _measure_4d(
    terms: Terms, volumes: Volumes, first: RawFrame, offset: float, sums: Pointer
) -> None:
    for w in range(volumes.start, volumes.stop):
        raw = volume_at(first, w)
        for z in range(raw.core.z0, raw.core.z1):
            for y in range(raw.core.y0, raw.core.y1):
                row, columns = _row_4d(raw, volumes, w, z, y), columns_at(raw, z, y)
                measure_row(terms, row, columns, offset, sums)


@kernel
def _row_4d(raw: RawFrame, volumes: Volumes, w: int, z: int, y: int) -> Row4D:
    """A row of the state's volume `w`, whose raw frame is `raw`."""
    row, size = row_at(raw, z, y), raw.planes * raw.rows * raw.row_size
    before, after = -size if w > 0 else 0, size if w + 1 < volumes.total else 0
    return Row4D(row.start, row, before, after, raw.planes)


@kernel
def _copy(source: Pointer, target: Pointer, size: int) -> None:
    for j in range(0, size, LANES):
        store(target, j, load(source, j))
