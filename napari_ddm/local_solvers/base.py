"""What a local solver is: the iteration that the general methods run on one tile."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.local_solvers.tile_state import TileState
from napari_ddm.models.energy import Sums


class LocalSolver(TileState, ABC):
    """A tile's state, with the steps that lower its energy.

    If made `anchored`, it solves Park's local problem: the core's terms plus η/2 · ‖u − anchor‖².
    """

    anchor: NDArray[Any]
    mutable_state: NDArray[Any]  # the stack of all that a step changes, the iterate first
    # Unless this is set, pixels that cannot reach the core in a table's steps may be skipped.
    everywhere: bool

    @abstractmethod
    def advance(
        self, terms: Terms, steps: NDArray[np.float64], eta: float = 0.0, *, measure: bool = False
    ) -> Sums:
        """Take a step per row of `steps`. Return the core's sums, valid only if `measure`."""

    def measure(self, terms: Terms) -> Sums:
        return self.advance(terms, NO_STEPS, measure=True)

    def remember(self) -> None:
        """Save the iterate for `go_back`, if this solver's steps can be rejected."""

    def go_back(self) -> None:
        """Return to the iterate that was remembered, with no momentum."""

    def reweigh(self, sums: Sums) -> None:
        """Recompute the regulariser's local weights from the iterate and its whole-image `sums`."""

    def correct(self) -> None:
        """Correct the iterate by the coarser level's result, which the tile got as its guess."""
