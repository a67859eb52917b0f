"""Steps and sums on a subdomain's state: how they are cut into passes that fit the cache."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.fixed_boundary import FixedBoundary
from ddm_kernels.frames import Frame, frame_of
from ddm_kernels.lanes import LANES
from ddm_kernels.layout import address_of, aligned_zeros, pitch_for
from ddm_kernels.rows import Coupling, Terms, Uncoupled
from ddm_kernels.wavefronts import (
    Pass,
    Rings,
    RowOperations,
    States,
    Volumes,
    sweep_2d,
    sweep_3d,
    sweep_4d,
)

# More steps in flight read memory less often, and leave a band fewer rows of the cache.
_STEPS_IN_FLIGHT, _CACHE_BYTES = (16, 8, 4), 2**20
_BAND_PIXELS_2D = 1024  # short rows are taken several at a time, to set a step up less often
_MOST_SUMS = 5  # the energy, the gap and three statistics


def ring_size(shape: tuple[int, ...], lag: int) -> int:
    """How many numbers a sweep keeps beside a 4D state. Other rings fit the cache, and count 0."""
    return (lag + 1) * math.prod(shape[1:-1]) * pitch_for(shape[-1]) if len(shape) == 4 else 0


class Sweep:
    """A runner of primal-dual steps and sums on one tile, in cache-friendly wavefront order.

    `offset` is what will be added to the iterate in the end: sums allow for the digits that costs.
    Sweeps with an equal `layout` can `run_together`. A 4D state takes only uncoupled steps.
    """

    def __init__(
        self, state: NDArray[Any], columns: int, core: tuple[slice, ...], offset: float
    ) -> None:
        self._state, self._columns, self._offset = state, columns, offset
        self._volumes: Volumes | None = None
        if len(core) == 4:
            self._volumes = Volumes(len(state), core[0].start, core[0].stop)
        self.frame = frame_of(state[0] if self._volumes else state, columns, core[-3:])
        self._kept: Rings | None = None
        columns_of_core = core[-1].start, core[-1].stop
        self.layout: Hashable = (
            state.shape,
            state.dtype,
            columns,
            self._volumes,
            *self.frame.core,
            *columns_of_core,
        )

    def with_core(self, core: tuple[slice, ...]) -> "Sweep":
        """An unrestricted sweep of the same state, which sums over these pixels."""
        return Sweep(self._state, self._columns, core, self._offset)

    def restrict_to(self, needed: NDArray[np.bool_]) -> None:
        """Skip the pixels of each row that lie before the first needed one, or after the last."""
        needed = needed.reshape(-1, self.frame.state.shape[1], needed.shape[-1])
        first, stop = needed.argmax(axis=2), needed.shape[2] - needed[..., ::-1].argmax(axis=2)
        extents = np.stack([first // LANES * LANES, stop * needed.any(axis=2)], axis=2)
        self.frame = self.frame._replace(extents=extents.astype(np.int32))
        self.layout = object()  # equal to no other

    def run(
        self,
        terms: Terms,
        coupling: Coupling | FixedBoundary,
        steps: NDArray[np.float64],
        measure: bool = True,
        everywhere: bool = True,
        free: NDArray[Any] | None = None,
    ) -> list[float]:
        """Take a step for each row of `steps`, a `Step`, and return the core's sums.

        Unless `everywhere`, only the core is meaningful afterwards. It is exactly what the whole
        image would give if the state extends, beyond the core, by the operator's width for each
        step and one pixel more, or to the image's border. A fixed boundary needs its `free` duals.
        """
        frame = self.frame if free is None else self.frame._replace(free=free)
        is_plain = isinstance(coupling, Coupling) and not (coupling.push or coupling.anchor)
        operations = Uncoupled() if is_plain else coupling
        return self._run(frame, self._alone, terms, operations, steps, measure, everywhere)[0]

    @staticmethod
    def run_together(
        sweeps: Sequence["Sweep"], terms: Terms, steps: NDArray[np.float64], measure: bool
    ) -> list[list[float]]:
        """Run several sweeps of one layout in one call: on small tiles, call overhead dominates."""
        first = sweeps[0]
        if any(each.layout != first.layout for each in sweeps[1:]):
            raise ValueError("These states are not laid out alike.")
        distances = np.array([each._address - first._address for each in sweeps], np.intp)
        offsets = np.array([each._offset for each in sweeps], float)
        states = States(distances // first.frame.state.itemsize, offsets)
        return first._run(first.frame, states, terms, Uncoupled(), steps, measure, False)

    @functools.cached_property
    def _address(self) -> int:
        return address_of(self.frame.state)

    @functools.cached_property
    def _alone(self) -> States:
        return States(np.zeros(1, np.intp), np.full(1, self._offset, float))

    def _run(
        self,
        frame: Frame,
        states: States,
        terms: Terms,
        coupling: RowOperations,
        steps: NDArray[np.float64],
        measure: bool,
        everywhere: bool,
    ) -> list[list[float]]:
        lag = terms.operator.looks_back() + 1
        depth = max(min(len(steps), self._most_in_flight(lag)), 1)
        rings, sweep = self._rings(depth, lag), self._kernel()
        longest = max(self._state.shape[:-2])
        sums = np.zeros((len(states.offsets), _MOST_SUMS, LANES))
        for done in range(0, max(len(steps), 1), depth):
            part = steps[done : done + depth]
            later = len(steps) - done - len(part)
            plan = Pass(longest if everywhere else later, measure and not later)
            sweep(terms, coupling, part, plan, frame, states, rings, sums)
        return cast(list[list[float]], sums.sum(axis=2).tolist())

    def _kernel(self) -> Callable[..., None]:
        if self._volumes:
            return functools.partial(sweep_4d, self._volumes)
        return sweep_2d if self.frame.state.shape[1] == 1 else sweep_3d

    def _rows_in_cache(self) -> int:
        """How many rows of the state fit in the CPU cache, with their share of the ring buffer."""
        *_, fields, pitch = self.frame.state.shape
        return int(_CACHE_BYTES // ((fields + 2) * pitch * self.frame.state.itemsize))

    def _most_in_flight(self, lag: int) -> int:
        if self._volumes:
            return 1
        if self.frame.state.shape[1] > 1:
            return _STEPS_IN_FLIGHT[1]
        fitting = (n for n in _STEPS_IN_FLIGHT if n * lag <= self._rows_in_cache())
        return next(fitting, _STEPS_IN_FLIGHT[-1])

    def _rings(self, depth: int, lag: int) -> Rings:
        """Allocate ring buffers for `depth` pipelined steps. Those of one step are kept."""
        if depth == 1 and self._kept:
            return self._kept
        planes, rows, _, pitch = self.frame.state.shape
        dtype, skew = self.frame.state.dtype, depth * lag
        if self._volumes:
            ring = aligned_zeros((lag + 1, planes, rows, pitch), dtype)
            rings = Rings(rows, ring, ring[:0])
        elif rows == 1:
            ring = aligned_zeros((depth, 2 * lag, 1, pitch), dtype)
            rings = Rings(_BAND_PIXELS_2D // pitch + 1, ring, ring[:0])
        else:
            band = min(max(self._rows_in_cache() // (skew + 1), skew + 1), rows + skew)
            ring = aligned_zeros((depth, lag + 1, min(band, rows) + lag, pitch), dtype)
            seams = aligned_zeros((depth, planes if band < rows + skew else 0, lag, pitch), dtype)
            rings = Rings(band, ring, seams)
        if depth == 1:
            self._kept = rings
        return rings
