"""The iteration that the general methods run on one tile, whatever the model."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

from napari_ddm.local_solvers.primal_dual import PrimalDualSolver
from napari_ddm.local_solvers.scaled_gradient import ScaledSolver
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.tiling.grid import Tile

LocalSolver: TypeAlias = PrimalDualSolver | ScaledSolver


def solver_kind(structure: Structure) -> type[LocalSolver]:
    return ScaledSolver if structure.scaled else PrimalDualSolver


def local_solver(
    energy: Energy,
    tile: Tile,
    pixels: NDArray[Any],
    guess: NDArray[Any] | None,
    *,
    anchored: bool = False,
) -> LocalSolver:
    """With `anchored`, it solves Park's local problem: the core's terms plus η/2 · ‖u − anchor‖².

    Its `anchor`, and the stack `mutable_state` of all that a step changes, are views of the state.
    """
    return solver_kind(energy.structure)(energy, tile, pixels, guess, anchored=anchored)
