"""Deconvolution on one tile's arrays: gradient steps scaled by the intensity, with momentum."""

from typing import Any

import numpy as np
from ddm_kernels import layout, scaled
from ddm_kernels.fidelities import Unconstrained
from ddm_kernels.frames import frame_of
from ddm_kernels.rows import Step, Terms
from numpy.typing import NDArray

from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.local_solvers.tile_state import TileState
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.operators.convolution import Convolution
from napari_ddm.tiling.boxes import Box, Reach
from napari_ddm.tiling.grid import Tile

_EXTRA_FIELDS = 5  # those that `Scaled` names, and the checkpoint


class ScaledSolver(TileState):
    """In a `Step`, τ multiplies the metric, and σ is divided by that product."""

    def __init__(
        self,
        energy: Energy,
        tile: Tile,
        pixels: NDArray[Any],
        guess: NDArray[Any] | None,
        *,
        anchored: bool = False,
    ) -> None:
        assert energy.structure.blur
        counts = isinstance(energy.terms.fidelity, scaled.BlurredCounts)
        all_ones = counts and energy.structure.blur.symmetric and not anchored
        super().__init__(energy, tile, pixels, guess, extra=_EXTRA_FIELDS + anchored - all_ones)
        lead, between, metric, checkpoint, given = range(self.first_extra, self.first_extra + 5)
        self._indices = scaled.Scaled(
            lead, between, metric, 0 if all_ones else given, given + 1 if anchored else 0
        )
        self._leading, self._checkpoint = self.fields[lead : between + 1], self.fields[checkpoint]
        self.anchor, self.mutable_state = self.fields[-1], self.fields[layout.PRIMAL : between + 1]

        shape = tile.domain.shape
        self._blur = Convolution(energy.structure.blur, shape)
        self._whole = frame_of(self.state, shape[-1], Box.of_shape(shape).slices)
        self._fitted = self.sweep.frame if anchored else self._whole
        self._leading[...] = self.primal
        if not all_ones:
            blurred = _as_rows(self._blur.apply(self.primal))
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
        self, terms: Terms, steps: NDArray[np.float64], *, measure: bool, eta: float = 0.0
    ) -> Sums:
        """Take a table of steps, then sum over the core if asked to."""
        data_term, indices = terms.fidelity, self._indices._replace(eta=eta)
        regulariser = terms._replace(fidelity=Unconstrained())
        if indices.anchor and len(steps):  # a new local problem, from a new start
            self._leading[...] = self.primal
        for step in steps:
            blurred, seen = self._blur.apply(self.fields[indices.between]), indices.metric_field
            scaled.compare(data_term, self._fitted, _as_rows(blurred), seen, False)
            spread = _as_rows(self._blur.adjoint(self.fields[seen]))
            scaled.aim(data_term, self._whole, spread, indices, Step(*step.tolist()).tau)
            self.sweep.run(regulariser, indices, step[None], measure=False, everywhere=True)
        if not measure:
            return ()
        sums = self.sweep.run(regulariser, indices, NO_STEPS, measure=True, everywhere=True)
        blurred = _as_rows(self._blur.apply(self.primal))
        sums[0] += scaled.total_misfit(data_term, self.sweep.frame, blurred)
        return sums

    def remember(self) -> None:
        np.positive(self.primal, out=self._checkpoint)

    def go_back(self) -> None:
        """To the iterate that was remembered. The duals may have overflowed, and start afresh."""
        self.primal[...] = self._leading[...] = self._checkpoint
        self.duals[...] = 0


def _as_rows(image: NDArray[Any]) -> NDArray[Any]:
    return image if image.ndim == 3 else image[:, None]
