"""The primal-dual iteration on one tile's arrays."""

from typing import Any

import numpy as np
from ddm_kernels import layout
from ddm_kernels.filters import ascend_absolute
from ddm_kernels.rows import Coupling, Step, Terms
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.local_solvers.tile_state import TileState
from napari_ddm.models.energy import Energy, Structure, Sums
from napari_ddm.operators.convolution import Convolution
from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Tile


class PrimalDualSolver(TileState):
    """An L1 data term behind a blur gets a dual of its own, and a field for that dual's force."""

    def __init__(
        self,
        energy: Energy,
        tile: Tile,
        pixels: NDArray[Any],
        guess: NDArray[Any] | None,
        *,
        anchored: bool = False,
    ) -> None:
        structure, shape = energy.structure, tile.domain.shape
        super().__init__(energy, tile, pixels, guess, extra=2 * bool(structure.blur) + anchored)
        self._blur_dual = self.first_extra
        mutable_stop = self._blur_dual + bool(structure.blur)
        self._coupling = Coupling(
            mutable_stop if structure.blur else 0, len(self.fields) - 1 if anchored else 0
        )
        self.anchor, self.mutable_state = self.fields[-1], self.fields[layout.PRIMAL : mutable_stop]
        self._blur = Convolution(structure.blur, shape) if structure.blur else None
        self._skipped_energy = 0.0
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
        """A step applies the operators after their adjoints."""
        return structure.reach + structure.reach.adjoint

    def _skip_all_but(self, free: NDArray[np.bool_], energy: Energy) -> None:
        """Work only on the terms that touch a free pixel, and on the pixels that those read."""
        whole = self.advance(energy.terms, NO_STEPS, measure=True)[0]
        window = [2 * width + 1 for width in energy.structure.reach.widths]
        self.sweep.restrict_to(ndimage.maximum_filter(free, window))
        self._skipped_energy = whole - self.advance(energy.terms, NO_STEPS, measure=True)[0]

    def advance(
        self,
        terms: Terms,
        steps: NDArray[np.float64],
        *,
        measure: bool,
        eta: float = 0.0,
        everywhere: bool = False,
    ) -> Sums:
        """Take a table of steps, then sum over the core if asked to.

        Unless `everywhere`, pixels that cannot reach the core in these steps may be skipped.
        """
        coupling = self._coupling._replace(eta=eta)
        if self._blur is None:
            everywhere = everywhere or bool(coupling.anchor)
            sums = self.sweep.run(terms, coupling, steps, measure=measure, everywhere=everywhere)
            sums[0] += self._skipped_energy
            return sums
        for step in steps:
            self._blurred_step(self._blur, terms, coupling, step)
        if not measure:
            return ()
        sums = self.sweep.run(terms, coupling, NO_STEPS, measure=True, everywhere=True)
        misfit = self._blur.apply(self.primal)[self.core]
        misfit -= self.data[self.core]
        sums[0] += float(np.abs(misfit, out=misfit).sum(dtype=np.float64))
        return sums

    def _blurred_step(
        self, blur: Convolution, terms: Terms, coupling: Coupling, step: NDArray[np.float64]
    ) -> None:
        dual, push = self.fields[self._blur_dual], self.fields[coupling.push]
        np.negative(blur.adjoint(dual), out=push)
        self.state[:, :, coupling.push, push.shape[-1] :] = 0  # or the padding feeds on itself
        self.sweep.run(terms, coupling, step[None], measure=False, everywhere=True)
        blurred = blur.apply(push)
        rows = blurred if blurred.ndim == 3 else blurred[:, None]
        sizes = Step(*step.tolist())
        ascend_absolute(self.state, self._blur_dual, rows, sizes.blur_sigma, sizes.relaxation)
        if coupling.anchor:
            for axis, core in enumerate(self.core):
                before = (slice(None),) * axis
                dual[*before, : core.start] = dual[*before, core.stop :] = 0
