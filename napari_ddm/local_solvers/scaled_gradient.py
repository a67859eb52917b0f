"""Deconvolution on one tile's arrays: gradient steps scaled by the intensity, with momentum.

It is the accelerated primal-dual method of Chen, Lan and Ouyang (2014) for D(Au) + weight · N(Ku),
in the metric M(b) that makes a plain step Richardson (1972) and Lucy's (1974). Step n has the share
ρ = 2 ÷ (n + 2), and moves a lead z of which the iterate u is a running average:

    b  = u + ρ · (z − u)
    z⁺ = max(z − τ · M(b) · (Aᵀ∇D(Ab) + weight · Kᵀp), 0)
    p⁺ = project_B(p + σ · K(2z⁺ − z) ÷ (τ · M(b)))
    u⁺ = u + ρ · (z⁺ − u)
"""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from ddm_kernels import layout, scaled
from ddm_kernels.blurred_terms import BlurredCounts
from ddm_kernels.duals import PackedDuals, PlainDuals
from ddm_kernels.frames import Frame, frame_of
from ddm_kernels.lanes import LANES, PACKED_RANGE
from ddm_kernels.layout import as_rows
from ddm_kernels.rows import Step, Terms
from ddm_kernels.weighting import LocalWeight, UniformWeight
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.local_solvers.bands import bands_of
from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.far_light import ExactBlur, compare, total_misfit
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.operators.convolution import Convolution
from napari_ddm.operators.idle_threads import at_once, in_parts
from napari_ddm.operators.pilot import LARGEST_WEIGHT
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Tile

_SLAB_BYTES = 2**18  # fits the cache; thinner slabs cost more calls
_MANY_DUALS = 9
_ROOM = 1.001  # in a packed dual's range, for rounding. Checkpoints depend on it


def dual_storage(structure: Structure) -> PackedDuals | PlainDuals:
    """How the duals are kept. A stack's nine would be half of its state, and so are packed.

    That moves its result by about a part in a thousand. With float64, they keep all their digits.
    """
    if structure.duals < _MANY_DUALS or not (structure.blur and structure.blur.dtype == np.float32):
        return PlainDuals(1.0)
    return PackedDuals(_ROOM * (LARGEST_WEIGHT if structure.pilots else 1) / PACKED_RANGE)


class ScaledSolver(LocalSolver):
    """The local solver of deconvolution. With surroundings, call `follow` before its steps.

    Its fields after the duals are the lead, any local weights, the iterate that is
    remembered, any Aᵀ(`given`), and any anchor.
    """

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs, anchored: bool = False):
        structure, self._energy, self._domain = energy.structure, energy, tile.domain
        assert structure.blur
        counts = isinstance(energy.terms.fidelity, BlurredCounts)
        all_ones = counts and structure.blur.symmetric and not anchored
        adapts, duals = bool(structure.pilots), _dual_fields(structure)
        super().__init__(energy, tile, inputs, 3 + adapts + anchored - all_ones, duals)
        lead = self.first_extra
        self._earlier, given = lead + adapts + 1, lead + adapts + 2
        self._indices = scaled.Fields(
            lead, 0 if all_ones else given, dual_storage(structure), given + 1 if anchored else 0
        )
        self.anchor = self.fields[-1]
        self.mutable_state = self.fields[layout.PRIMAL : self._earlier]
        self._copy(layout.PRIMAL, lead, self._earlier)
        self._weighting = LocalWeight(lead + 1) if adapts else UniformWeight()
        if adapts:
            self.mutable_state[-1] = 1

        self._whole = self._frame(tile.domain)
        self._fitted = self.sweep.frame if anchored else self._whole
        # The regulariser cannot be followed to the very rim, which therefore holds still.
        rim = structure.derivative_reach + structure.derivative_reach.adjoint
        inner = tile.domain.inside_of(rim, structure.extent) if tile.surroundings else tile.domain
        self._moving = self._frame(inner)
        self._far: ExactBlur | None = None
        self._guess = inputs.guess
        self.before_a_step: Callable[[], None] = lambda: None

    @staticmethod
    def field_count(structure: Structure) -> int:
        return ScaledSolver.mutable_fields(structure) + 3

    @staticmethod
    def mutable_fields(structure: Structure) -> int:
        return 1 + _dual_fields(structure) + 1 + bool(structure.pilots)

    @staticmethod
    def step_reach(structure: Structure) -> Reach:
        derivative = structure.derivative_reach
        return structure.reach + structure.reach.adjoint + derivative + derivative.adjoint

    def advance(
        self, terms: Terms, steps: NDArray[np.float64], eta: float = 0.0, *, measure: bool = False
    ) -> Sums:
        if len(steps):
            self._take_steps(terms._replace(weighting=self._weighting), steps, eta)
        if not measure:
            return Sums()
        misfit = total_misfit(terms.fidelity, self.sweep.frame, self._blurred_iterate())
        return self.measure_without_blur(terms).plus_energy(misfit)

    def measure_without_blur(self, terms: Terms) -> Sums:
        """The core's sums without the data term. Their statistics are `scaled.Statistics`."""
        terms, units = terms._replace(weighting=self._weighting), self._energy.result_units
        sums = np.zeros((len(self.state), len(scaled.Statistics._fields), LANES))
        numbers = self._earlier, self._energy.cap, units.offset / units.scale
        self._on_planes(partial(scaled.add_statistics, terms, self.sweep.frame, *numbers, sums))
        statistics = scaled.Statistics(*sums.sum(axis=(0, 2)).tolist())
        return Sums(statistics.penalty, 0.0, tuple(statistics))

    def follow(self, exact: ExactBlur | None) -> None:
        """Store `exact` less this tile's own blur, as a fixed correction. Overwrites `exact`."""
        self._far = exact
        if exact:
            blurred = self._blurred_iterate()
            np.subtract(exact.blurred, blurred, out=exact.blurred)
            blurred += exact.blurred
            np.subtract(exact.descent, self._spread(blurred), out=exact.descent)

    def fit(self) -> NDArray[Any]:
        """The predicted image Au + background, on the core's image pixels; NaN where not data."""
        core, far = self._seen_core, self._far.blurred[self._seen_core] if self._far else 0
        fit = self._blurred_iterate()[core] + (far + self._energy.terms.fidelity.background)
        return np.where(np.isfinite(self.data[core]), fit, np.nan)

    def remember(self) -> None:
        self._copy(layout.PRIMAL, self._earlier)

    def go_back(self) -> None:
        self._copy(self._earlier, layout.PRIMAL, self._indices.lead)
        self.duals[...] = 0  # they may have overflowed

    def reweigh(self, sums: Sums) -> None:
        self._energy.local_weights(self.primal, sums, out=self.mutable_state[-1])

    def correct(self) -> None:
        assert self._guess
        self._guess.correct(self.primal, self._domain, self._energy.terms.fidelity.floor)
        self._copy(layout.PRIMAL, self._indices.lead)
        self._guess = None

    def _take_steps(self, terms: Terms, steps: NDArray[np.float64], eta: float) -> None:
        indices, frames = (
            self._indices._replace(eta=eta),
            (self._moving, self.sweep.frame),
        )
        if indices.anchor:  # a new local problem, from a new start
            self._copy(layout.PRIMAL, indices.lead)
        of_threads, at_cuts, scratch = bands_of(self.state, fft.get_workers())
        self._write_between(Step(*steps[0].tolist()).relaxation)
        for step in steps:
            self.before_a_step()
            blurred = self._blur.apply()
            if self._far:
                blurred += self._far.blurred
            spread = self._spread(blurred)
            if self._far:
                spread += self._far.descent
            arrays, sizes = (as_rows(spread), as_rows(self._blur.input)), Step(*step.tolist())
            indices = indices._replace(dither=_dither(sizes))
            task = partial(scaled.step_bands, terms, indices, *frames, *arrays, sizes, scratch)
            at_once([partial(task, bands) for bands in of_threads])
            if len(at_cuts):
                task(at_cuts)

    @functools.cached_property
    def _blur(self) -> Convolution:
        """The convolution on the tile's domain. First use also fills any field of Aᵀ(`given`)."""
        assert self._energy.structure.blur
        blur = Convolution(self._energy.structure.blur, self._domain.shape, self._domain.start)
        if given := self._indices.given_field:
            compare(self._energy.terms.fidelity, self._fitted, None, blur.input)
            self.fields[given] = blur.adjoint()
        return blur

    def _write_between(self, share: float) -> None:
        """Give the blur the point that lies `share` of the way from the iterate to its lead."""
        arguments = self._whole, self._indices.lead, share, as_rows(self._blur.input)
        self._on_planes(partial(scaled.write_between, *arguments))

    def _blurred_iterate(self) -> NDArray[Any]:
        self._write_between(0.0)
        return self._blur.apply()

    def _spread(self, blurred: NDArray[Any]) -> NDArray[Any]:
        """Apply the blur's adjoint Aᵀ to the data term's comparison of `blurred` with the image."""
        compare(self._energy.terms.fidelity, self._fitted, blurred, self._blur.input)
        return self._blur.adjoint()

    def _copy(self, source: int, *targets: int) -> None:
        """Copy one field to others. It goes by slabs, as NumPy first copies what may overlap."""
        thickness = _SLAB_BYTES // self.state[0, :, 0].nbytes + 1

        def copy(start: int, stop: int) -> None:
            for first in range(start, stop, thickness):
                slab = self.state[first : min(first + thickness, stop)]
                slab[:, :, targets] = slab[:, :, source, None].copy()

        self._on_planes(copy)

    def _on_planes(self, task: Callable[[int, int], object]) -> None:
        in_parts(task, len(self.state), self._domain.size)

    def _frame(self, box: Box) -> Frame:
        return frame_of(self.state, self._domain.shape[-1], box.within(self._domain))


def _dither(step: Step) -> float:
    """A number between −½ and ½ for each step, which the golden ratio spreads evenly over time."""
    return 0.99 * (round(2 / step.relaxation) * (math.sqrt(5) - 1) / 2 % 1 - 0.5)


def _dual_fields(structure: Structure) -> int:
    is_packed = isinstance(dual_storage(structure), PackedDuals)
    return (structure.duals + 1) // 2 if is_packed else structure.duals
