"""The primal-dual iteration of Chambolle and Pock (2011), on one tile's arrays.

For Σ F(u) + weight · N(Ku), with the dual p in N's unit ball B, a step is

    u⁺ = prox_τF(u − τ · weight · Kᵀp)
    ū  = u⁺ + θ · (u⁺ − u)
    p⁺ = project_B(p + σ · Kū)
    (u, p) ← (u, p) + ρ · (u⁺ − u, p⁺ − p)

where ρ is Condat's (2013) relaxation. A data term ‖Au − f‖₁ behind a blur A has a dual q too: then
−τ · Aᵀq joins the first line, and q⁺ = clip(q + σ_blur · (Aū − f), −1, 1).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ddm_kernels import layout
from ddm_kernels.filters import ascend_absolute
from ddm_kernels.rows import Coupling, Step, Terms
from ddm_kernels.sweep import Sweep
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.local_solvers.base import LocalSolver
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.operators.convolution import Convolution
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile


class PrimalDualSolver(LocalSolver):
    """The local solver of every model but deconvolution. A blur adds the fields q and −Aᵀq."""

    def __init__(self, energy: Energy, tile: Tile, inputs: TileInputs, anchored: bool = False):
        blur = energy.structure.blur
        super().__init__(energy, tile, inputs, extra=2 * bool(blur) + anchored)
        stop = self.first_extra + bool(blur)
        self._coupling = Coupling(stop if blur else 0, len(self.fields) - 1 if anchored else 0)
        self.anchor, self.mutable_state = self.fields[-1], self.fields[layout.PRIMAL : stop]
        self._blur = Convolution(blur, tile.domain.shape) if blur else None
        self._skipped_energy, self.everywhere = 0.0, anchored
        if (free := energy.free_pixels(self.data)) is not None:
            self._skip_all_but(free, energy)

    @staticmethod
    def field_count(structure: Structure) -> int:
        return layout.DUAL + structure.duals + 2 * bool(structure.blur)

    @staticmethod
    def mutable_fields(structure: Structure) -> int:
        return 1 + structure.duals + bool(structure.blur)

    @staticmethod
    def step_reach(structure: Structure) -> Reach:
        """How far one step reads around a pixel: it applies the operators after their adjoints."""
        return structure.reach + structure.reach.adjoint

    def advance(
        self, terms: Terms, steps: NDArray[np.float64], eta: float = 0.0, *, measure: bool = False
    ) -> Sums:
        coupling = self._coupling._replace(eta=eta)
        if self._blur is None:
            numbers = self.sweep.run(terms, coupling, steps, measure, self.everywhere)
            return Sums.of(numbers).plus_energy(self._skipped_energy * measure)
        for step in steps:
            self._blurred_step(self._blur, terms, coupling, step)
        if not measure:
            return Sums()
        misfit = self._blur.apply(self.primal)[self.core]
        misfit -= self.data[self.core]
        data_term = float(np.abs(misfit, out=misfit).sum(dtype=np.float64))
        return Sums.of(self.sweep.run(terms, coupling, NO_STEPS)).plus_energy(data_term)

    @staticmethod
    def advance_together(
        solvers: Sequence["PrimalDualSolver"],
        terms: Terms,
        steps: NDArray[np.float64],
        *,
        measure: bool,
    ) -> Sequence[Sequence[float]]:
        """Advance several solvers, and return the sums of each. None may have a blur or anchor."""
        sweeps = [each.sweep for each in solvers]
        # One that skips pixels, and has their energy to add, has a layout of its own.
        if len(sweeps) > 1 and all(each.layout == sweeps[0].layout for each in sweeps):
            return Sweep.run_together(sweeps, terms, steps, measure)
        return [each.advance(terms, steps, measure=measure).numbers for each in solvers]

    def measure_part(self, terms: Terms, part: tuple[slice, ...]) -> Sums:
        """The sums over the pixels `part` instead of the core. There must be no blur."""
        assert self._blur is None
        return Sums.of(self.sweep.with_core(part).run(terms, Coupling(), NO_STEPS))

    def _skip_all_but(self, free: NDArray[np.bool_], energy: Energy) -> None:
        """Work only on the terms that touch a free pixel, and on the pixels that those read."""
        whole = self.measure(energy.terms).energy
        window = [2 * width + 1 for width in energy.structure.reach.widths]
        self.sweep.restrict_to(ndimage.maximum_filter(free, window))
        self._skipped_energy = whole - self.measure(energy.terms).energy

    def _blurred_step(
        self, blur: Convolution, terms: Terms, coupling: Coupling, step: NDArray[Any]
    ) -> None:
        dual, push = self.fields[self.first_extra], self.fields[coupling.push]
        np.negative(blur.adjoint(dual), out=push)
        self.state[:, :, coupling.push, push.shape[-1] :] = 0  # or the padding feeds on itself
        self.sweep.run(terms, coupling, step[None], measure=False)
        blurred, sizes = layout.as_rows(blur.apply(push)), Step(*step.tolist())
        ascend_absolute(self.state, self.first_extra, blurred, sizes.blur_sigma, sizes.relaxation)
        if coupling.anchor:
            for axis, core in enumerate(self.core):
                before = (slice(None),) * axis
                dual[*before, : core.start] = dual[*before, core.stop :] = 0
