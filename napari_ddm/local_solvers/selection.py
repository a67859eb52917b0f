"""The choice of a local solver for an energy."""

from napari_ddm.local_solvers.primal_dual import PrimalDualSolver
from napari_ddm.local_solvers.scaled_gradient import ScaledSolver
from napari_ddm.models.energy import Structure


def solver_kind(structure: Structure) -> type[PrimalDualSolver | ScaledSolver]:
    return ScaledSolver if structure.scaled else PrimalDualSolver
