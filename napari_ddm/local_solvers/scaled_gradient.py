"""Deconvolution on one tile's arrays: gradient steps scaled by the intensity, with momentum.

It is the accelerated primal-dual method of Chen, Lan and Ouyang (2014) for D(Au) + weight · N(Ku),
in the metric M(b) that makes a plain step Richardson (1972) and Lucy's (1974). Step n has the share
ρ = 2 ÷ (n + 2), and moves a lead z of which the iterate u is a running average:

    b  = u + ρ · (z − u)
    z⁺ = max(z − τ · M(b) · (Aᵀ∇D(Ab) + weight · Kᵀp), 0)
    p⁺ = project_B(p + σ · K(2z⁺ − z) ÷ (τ · M(b)))
    u⁺ = u + ρ · (z⁺ − u)
"""

import numpy as np
from ddm_kernels import layout, scaled
from ddm_kernels.fidelities import Unconstrained
from ddm_kernels.frames import frame_of
from ddm_kernels.layout import as_rows
from ddm_kernels.rows import Step, Terms
from numpy.typing import NDArray

from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.operators.convolution import Convolution
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Tile

_EXTRA_FIELDS = 5  # those that `Scaled` names, and the iterate that is remembered


class ScaledSolver(LocalSolver):
    """The local solver of deconvolution."""

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs, anchored: bool = False):
        assert energy.structure.blur
        counts = isinstance(energy.terms.fidelity, scaled.BlurredCounts)
        all_ones = counts and energy.structure.blur.symmetric and not anchored
        super().__init__(energy, tile, inputs, extra=_EXTRA_FIELDS + anchored - all_ones)
        lead, between, metric, remembered, given = range(self.first_extra, self.first_extra + 5)
        self._indices = scaled.Scaled(
            lead, between, metric, 0 if all_ones else given, given + 1 if anchored else 0
        )
        self._leading, self._remembered = self.fields[lead : between + 1], self.fields[remembered]
        self.anchor, self.mutable_state = self.fields[-1], self.fields[layout.PRIMAL : between + 1]

        shape = tile.domain.shape
        self._blur = Convolution(energy.structure.blur, shape)
        self._whole = frame_of(self.state, shape[-1], Box.of_shape(shape).slices)
        self._fitted = self.sweep.frame if anchored else self._whole
        self._leading[...] = self.primal
        if not all_ones:
            blurred = as_rows(self._blur.apply(self.primal))
            scaled.compare(energy.terms.fidelity, self._fitted, blurred, given, True)
            self.fields[given] = self._blur.adjoint(self.fields[given])

    @staticmethod
    def field_count(structure: Structure) -> int:
        return layout.DUAL + structure.duals + _EXTRA_FIELDS

    @staticmethod
    def mutable_fields(structure: Structure) -> int:
        return 1 + structure.duals + 2

    @staticmethod
    def step_reach(structure: Structure) -> Reach:
        derivative = structure.derivative_reach
        return structure.reach + structure.reach.adjoint + derivative + derivative.adjoint

    def advance(
        self, terms: Terms, steps: NDArray[np.float64], eta: float = 0.0, *, measure: bool = False
    ) -> Sums:
        data_term, indices = terms.fidelity, self._indices._replace(eta=eta)
        regulariser = terms._replace(fidelity=Unconstrained())
        if indices.anchor and len(steps):  # a new local problem, from a new start
            self._leading[...] = self.primal
        for step in steps:
            blurred, seen = self._blur.apply(self.fields[indices.between]), indices.metric_field
            scaled.compare(data_term, self._fitted, as_rows(blurred), seen, False)
            spread = as_rows(self._blur.adjoint(self.fields[seen]))
            scaled.aim(data_term, self._whole, spread, indices, Step(*step.tolist()).tau)
            self.sweep.run(regulariser, indices, step[None], measure=False)
        if not measure:
            return Sums()
        sums = Sums.of(self.sweep.run(regulariser, indices, NO_STEPS))
        blurred = as_rows(self._blur.apply(self.primal))
        return sums.plus_energy(scaled.total_misfit(data_term, self.sweep.frame, blurred))

    def remember(self) -> None:
        np.positive(self.primal, out=self._remembered)

    def go_back(self) -> None:
        self.primal[...] = self._leading[...] = self._remembered
        self.duals[...] = 0  # they may have overflowed
