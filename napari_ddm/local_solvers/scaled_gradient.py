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
import itertools
from functools import partial
from typing import Any

import numpy as np
from ddm_kernels import layout, scaled
from ddm_kernels.fidelities import Unconstrained
from ddm_kernels.frames import Frame, frame_of
from ddm_kernels.layout import as_rows
from ddm_kernels.rows import Coupling, Step, Terms
from ddm_kernels.weighting import LocalWeight, UniformWeight
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.far_light import ExactBlur
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.operators.convolution import Convolution
from napari_ddm.operators.idle_threads import in_parts
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Tile

_EXTRA_FIELDS = 6  # those that `Fields` names, and the iterate that is remembered
_BAND_BYTES, _THINNEST_BAND = 2**18, 12  # of a band's plane, which is to stay in the cache; rows


class ScaledSolver(LocalSolver):
    """The local solver of deconvolution. With surroundings, call `follow` before its steps."""

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs, anchored: bool = False):
        structure, self._energy, self._domain = energy.structure, energy, tile.domain
        assert structure.blur
        counts = isinstance(energy.terms.fidelity, scaled.BlurredCounts)
        all_ones = counts and structure.blur.symmetric and not anchored
        adapts = bool(structure.pilots)
        super().__init__(energy, tile, inputs, extra=_EXTRA_FIELDS + adapts + anchored - all_ones)
        lead, between = self.first_extra, self.first_extra + 1
        metric, ahead, self._earlier, given = range(between + 1 + adapts, between + 5 + adapts)
        self._indices = scaled.Fields(
            lead, between, metric, ahead, 0 if all_ones else given, given + 1 if anchored else 0
        )
        self._leading = self.fields[lead : between + 1]
        self._remembered = self.fields[self._earlier]
        self.anchor, self.mutable_state = self.fields[-1], self.fields[layout.PRIMAL : metric]
        self._leading[...] = self._remembered[...] = self.primal
        self._weighting = LocalWeight(between + 1) if adapts else UniformWeight()
        if adapts:
            self.mutable_state[-1] = 1

        self._whole = self._frame(tile.domain)
        self._fitted = self.sweep.frame if anchored else self._whole
        # The regulariser cannot be followed to the very rim, which therefore holds still.
        rim = structure.derivative_reach + structure.derivative_reach.adjoint
        inner = tile.domain.inside_of(rim, structure.extent) if tile.surroundings else tile.domain
        self._moving = self._frame(inner)
        self._far: ExactBlur | None = None

    @staticmethod
    def field_count(structure: Structure) -> int:
        return layout.DUAL + structure.duals + _EXTRA_FIELDS + bool(structure.pilots)

    @staticmethod
    def mutable_fields(structure: Structure) -> int:
        return 1 + structure.duals + 2 + bool(structure.pilots)

    @staticmethod
    def step_reach(structure: Structure) -> Reach:
        derivative = structure.derivative_reach
        return structure.reach + structure.reach.adjoint + derivative + derivative.adjoint

    def advance(
        self, terms: Terms, steps: NDArray[np.float64], eta: float = 0.0, *, measure: bool = False
    ) -> Sums:
        terms, indices = terms._replace(weighting=self._weighting), self._indices._replace(eta=eta)
        bands = self._bands()
        if indices.anchor and len(steps):  # a new local problem, from a new start
            self._leading[...] = self.primal
        for step in steps:
            blurred = self._blur.apply(self.fields[indices.between])
            if self._far:
                blurred += self._far.blurred
            spread = self._spread(blurred)
            if self._far:
                spread += self._far.descent
            frames, sizes = (self._moving, self.sweep.frame), Step(*step.tolist())
            for seams in (False, True)[: len(bands)]:
                task = partial(scaled.step_bands, terms, indices, *frames, as_rows(spread), sizes)
                in_parts(partial(task, bands, seams), len(bands), self._domain.size)
        if not measure:
            return Sums()
        blurred = as_rows(self._blur.apply(self.primal))
        misfit = scaled.total_misfit(terms.fidelity, self.sweep.frame, blurred)
        return self.measure_without_blur(terms).plus_energy(misfit)

    def measure_without_blur(self, terms: Terms) -> Sums:
        """The core's sums without the data term. An open border or a pilot adds a `Movement`."""
        regulariser = terms._replace(fidelity=Unconstrained(), weighting=self._weighting)
        energy, gap, *statistics = self.sweep.run(regulariser, Coupling(), NO_STEPS)
        if self._energy.structure.is_open or self._energy.structure.pilots:
            statistics[1:] = scaled.movement(self.sweep.frame, self._earlier, self._energy.cap)
        return Sums.of((energy, gap, *statistics))

    def follow(self, exact: ExactBlur | None) -> None:
        """Store `exact` less this tile's own blur, as a fixed correction. Overwrites `exact`."""
        self._far = exact
        if exact:
            blurred = self._blur.apply(self.primal)
            np.subtract(exact.blurred, blurred, out=exact.blurred)
            blurred += exact.blurred
            np.subtract(exact.descent, self._spread(blurred), out=exact.descent)

    def fit(self) -> NDArray[Any]:
        """The predicted image Au + background, on the core's image pixels; NaN where not data."""
        core, far = self._seen_core, self._far.blurred[self._seen_core] if self._far else 0
        fit = self._blur.apply(self.primal)[core] + (far + self._energy.terms.fidelity.background)
        return np.where(np.isfinite(self.data[core]), fit, np.nan)

    def remember(self) -> None:
        np.positive(self.primal, out=self._remembered)

    def go_back(self) -> None:
        self.primal[...] = self._leading[...] = self._remembered
        self.duals[...] = 0  # they may have overflowed

    def reweigh(self, sums: Sums) -> None:
        self._energy.local_weights(self.primal, sums, out=self.mutable_state[-1])

    @functools.cached_property
    def _blur(self) -> Convolution:
        """The convolution on the tile's domain. First use also fills any field of Aᵀ(`given`)."""
        assert self._energy.structure.blur
        blur = Convolution(self._energy.structure.blur, self._domain.shape, self._domain.start)
        if given := self._indices.given_field:
            self._compare(self.fields[given], given, is_given=True)
            self.fields[given] = blur.adjoint(self.fields[given])
        return blur

    def _spread(self, blurred: NDArray[Any]) -> NDArray[Any]:
        """Apply the blur's adjoint Aᵀ to the data term's comparison of `blurred` with the image."""
        self._compare(blurred, self._indices.ahead, is_given=False)
        return self._blur.adjoint(self.fields[self._indices.ahead])

    def _compare(self, blurred: NDArray[Any], field: int, *, is_given: bool) -> None:
        arguments = self._energy.terms.fidelity, self._fitted, as_rows(blurred), field, is_given
        in_parts(partial(scaled.compare, *arguments), len(blurred), blurred.size)

    def _bands(self) -> NDArray[np.intp]:
        """Split the tile into bands for threads and cache: of rows in 3D, else of planes."""
        (planes, rows), threads = self.state.shape[:2], fft.get_workers()
        for_cache = -(-self.state[0].nbytes // _BAND_BYTES)
        length = rows if rows > 1 else planes
        count = max(min(-(-for_cache // threads) * threads, length // _THINNEST_BAND), 1)
        ends = itertools.pairwise(length * n // count for n in range(count + 1))
        return np.array([(0, planes, *each) if rows > 1 else (*each, 0, 1) for each in ends])

    def _frame(self, box: Box) -> Frame:
        return frame_of(self.state, self._domain.shape[-1], box.within(self._domain))
