"""Several primal-dual steps, and the duality gap after them, in one pass over memory.

Each step trails the one before it by the operator's width, in planes and in rows, so a pixel takes
all its steps while it is in cache. A 3D state is crossed in bands of rows, so that this holds for
planes of any size. The extrapolated iterate is never stored whole: each step keeps its last planes
of the band in a ring, and the band's last rows in a seam, for the next band.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point, kernel
from ddm_kernels.fixed_boundary import FixedBoundary
from ddm_kernels.frames import Frame, columns_at, frame_of, grown, raw_frame, row_at
from ddm_kernels.lanes import LANES, Pointer, load, pointer_to, shifted, store
from ddm_kernels.layout import Row, aligned_zeros
from ddm_kernels.rows import Coupling, Step, Terms, measure_row
from ddm_kernels.weighting import LocalWeight

# More steps in flight read memory less often, and leave a band fewer rows of the cache.
_STEPS_IN_FLIGHT, _CACHE_BYTES = (16, 8, 4), 2**20
_MOST_SUMS = 5  # the energy, the gap and three statistics


class _Pass(NamedTuple):
    """The options of one pass over the state."""

    band: int
    later: int  # steps that will follow this pass before the overlap is refreshed
    measure: bool
    offset: float


class Sweep:
    """The wavefront that takes steps, and sums, on one subdomain's state.

    `offset` is what will be added to the iterate in the end: sums allow for the digits that costs.
    With `local`, the state's last field is a local weight.
    """

    def __init__(
        self, state: NDArray[Any], columns: int, core: tuple[slice, ...], offset: float, local: bool
    ) -> None:
        self.frame, self._offset, self._local = frame_of(state, columns, core), offset, local
        self._kept: tuple[int, NDArray[Any], NDArray[Any]] | None = None

    def restrict_to(self, needed: NDArray[np.bool_]) -> None:
        """Skip the pixels of each row that lie before the first needed one, or after the last."""
        needed = needed.reshape(*self.frame.state.shape[:2], -1)
        first, stop = needed.argmax(axis=2), needed.shape[2] - needed[..., ::-1].argmax(axis=2)
        extents = np.stack([first // LANES * LANES, stop * needed.any(axis=2)], axis=2)
        self.frame = self.frame._replace(extents=extents.astype(np.int32))

    def run(
        self,
        terms: Terms,
        coupling: Coupling | FixedBoundary,
        steps: NDArray[np.float64],
        measure: bool = True,
        everywhere: bool = True,
        free: NDArray[Any] | None = None,
    ) -> list[float]:
        """Take a step for each row, a `Step`. Returns the core's sums.

        Unless `everywhere`, only the core is meaningful afterwards. It is exactly what the whole
        image would give if the state extends, beyond the core, by the operator's width for each
        step and one pixel more, or to the image's border. A fixed boundary needs its `free` duals.
        """
        frame = self.frame if free is None else self.frame._replace(free=free)
        planes, rows, fields, _ = frame.state.shape
        terms = terms._replace(weighting=LocalWeight(fields - 1)) if self._local else terms
        lag = terms.operator.looks_back() + 1
        depth = max(min(len(steps), self._most_in_flight(lag)), 1)
        band, ring, seams = self._scratch(depth, lag)
        sums = np.zeros((_MOST_SUMS, LANES))
        for done in range(0, max(len(steps), 1), depth):
            batch = steps[done : done + depth]
            later = len(steps) - done - len(batch)
            ahead = max(planes, rows) if everywhere else later
            plan = _Pass(band, ahead, measure and not later, self._offset)
            _sweep(terms, coupling, batch, plan, frame, ring, seams, sums)
        return [float(total) for total in sums.sum(axis=1)]

    def _rows_in_cache(self) -> int:
        """With their share of the ring."""
        *_, fields, pitch = self.frame.state.shape
        return int(_CACHE_BYTES // ((fields + 2) * pitch * self.frame.state.itemsize))

    def _most_in_flight(self, lag: int) -> int:
        if self.frame.state.shape[1] > 1:
            return _STEPS_IN_FLIGHT[1]
        fitting = (n for n in _STEPS_IN_FLIGHT if n * lag <= self._rows_in_cache())
        return next(fitting, _STEPS_IN_FLIGHT[-1])

    def _scratch(self, depth: int, lag: int) -> tuple[int, NDArray[Any], NDArray[Any]]:
        """The band's height, the ring and the seams. Those for one step are small, and kept."""
        if depth == 1 and self._kept:
            return self._kept
        planes, rows, _, pitch = self.frame.state.shape
        dtype, skew = self.frame.state.dtype, depth * lag
        band = min(max(self._rows_in_cache() // (skew + 1), skew + 1), rows + skew)
        ring = aligned_zeros((depth, lag + 1, min(band, rows) + lag, pitch), dtype)
        seams = aligned_zeros((depth, planes if band < rows + skew else 0, lag, pitch), dtype)
        if depth == 1:
            self._kept = band, ring, seams
        return band, ring, seams


@entry_point
def _sweep(
    terms: Terms,
    coupling: Coupling | FixedBoundary,
    steps: NDArray[np.float64],
    plan: _Pass,
    frame: Frame,
    ring: NDArray[Any],
    seams: NDArray[Any],
    sums: NDArray[np.float64],
) -> None:
    raw, count, band, lag = raw_frame(frame), len(steps), plan.band, terms.operator.looks_back() + 1
    planes, rows, pitch, core = raw.planes, raw.rows, raw.pitch, raw.core
    plane_size = ring.shape[2] * pitch
    for band_start in range(0, rows + count * lag, band):
        for front in range(planes + count * lag):
            for m in range(count):
                # Pixels too far out to reach the core in the steps that remain are skipped.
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
                for y in range(first, stop):
                    if z < span.z1 and y < span.y1:
                        target = shifted(slots, new + y * pitch)
                        row, columns = row_at(raw, z, y), columns_at(raw, z, y)
                        coupling.primal_row(terms, row, columns, target, step)
                    if z > span.z0 and y > span.y0:
                        extrapolated = Row(
                            shifted(slots, old + (y - 1) * pitch),
                            older - old if z - 1 > span.z0 else 0,
                            new - old if z < span.z1 else 0,
                            -pitch if y - 1 > span.y0 else 0,
                            pitch if y < span.y1 else 0,
                            0.0,
                        )
                        behind, columns = (
                            row_at(raw, z - 1, y - 1).start,
                            columns_at(raw, z - 1, y - 1),
                        )
                        coupling.dual_row(terms, behind, columns, extrapolated, step)
                if z < span.z1 and stop <= span.y1:
                    _copy(shifted(slots, new + (stop - lag) * pitch), seam, lag * pitch)
            z, start = front - count * lag, band_start - count * lag
            if plan.measure and core.z0 <= z < core.z1:
                for y in range(max(start, core.y0), min(start + band, core.y1)):
                    row, columns = row_at(raw, z, y), columns_at(raw, z, y)
                    measure_row(terms, row, columns, plan.offset, pointer_to(sums))


@kernel
def _copy(source: Pointer, target: Pointer, size: int) -> None:
    for j in range(0, size, LANES):
        store(target, j, load(source, j))
