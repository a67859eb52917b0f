"""The energy of a deconvolution that the first release began with an automatic weight.

Its checkpoints name no weight, and today's would be another, with another border. But they hold the
iterate, and the regulariser's share of the energy, whose ratio is that weight.
"""

import dataclasses
from typing import Any

import numpy as np
from ddm_kernels import norms
from ddm_kernels.fidelities import RegulariserSums, Unconstrained
from ddm_kernels.layout import DUAL, PRIMAL, fields_of, new_state
from ddm_kernels.rows import Coupling, Terms
from ddm_kernels.sweep import Sweep

from napari_ddm.io.tile_files import TileFiles
from napari_ddm.local_solvers.step_sizes import NO_STEPS
from napari_ddm.models.base import Model
from napari_ddm.models.energy import Structure, Sums
from napari_ddm.solver.request.options import Request


def inheriting(request: Request, model: Model) -> Request:
    structure = model._structure(request.structure.geometry, request.dtype)
    return dataclasses.replace(request, inherited=model, structure=structure)


def working_weight(
    structure: Structure, state: TileFiles, sums: Sums, dtype: np.dtype[Any]
) -> float:
    """The weight, in working units, under which a saved iterate has these sums."""
    kernel, total = structure.derivative.kernel(structure.geometry), 0.0
    terms = Terms(Unconstrained(), kernel, norms.Euclidean(), 1.0)
    for file in state.members:
        box = file.box.essential_domain(structure.derivative_reach, structure.image)
        fields = new_state(box.shape, DUAL + structure.duals, dtype)
        state.read(box, fields_of(fields, box.shape)[PRIMAL][None])
        sweep = Sweep(fields, box.shape[-1], file.box.within(box), 0.0, False)
        total += Sums.of(sweep.run(terms, Coupling(), NO_STEPS)).named(RegulariserSums).penalty
    return sums.named(RegulariserSums).penalty / (total or 1)
