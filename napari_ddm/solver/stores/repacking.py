"""The migration of a deconvolution's tile files from checkpoints of version 1.

Those held the iterate, a field for each dual, the lead, the point between the two, and any local
weights. Now the point between is worked out from the others, and a stack's duals may be packed.
"""

from typing import Any

import numpy as np
from ddm_kernels.duals import PackedDuals
from numpy.typing import NDArray

from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.local_solvers.scaled_gradient import dual_storage
from napari_ddm.models.energy import Energy
from napari_ddm.tiling.boxes import Box

_SLAB_PIXELS = 2**21  # in a new file, for the run may have less memory now than it had


def repacked(state: TileFiles, energy: Energy) -> TileFiles:
    """Write new tile files beside the old ones, and return them."""
    structure, files = energy.structure, []
    lead, storage = 1 + structure.duals, dual_storage(structure)
    for file in state.members:
        (first, *start), (last, *stop) = file.box.start, file.box.stop
        thickness = _SLAB_PIXELS * (last - first) // file.box.size + 1
        for number, at in enumerate(range(first, last, thickness)):
            box = Box((at, *start), (min(at + thickness, last), *stop))
            old = np.empty((lead + 2 + bool(structure.pilots), *box.shape), energy.units.dtype)
            state.read(box, old)
            duals = old[1:lead]
            if isinstance(storage, PackedDuals):
                duals = _packed(duals / storage.unit)
            fields = np.concatenate([old[:1], duals, old[lead : lead + 1], old[lead + 2 :]])
            new = TileFile(f"{file.name}-packed-{number}", box, file.steps)
            files.append(write_tile_file(state.folder, new, fields, thumbnails=True))
    return TileFiles(state.folder, tuple(files))


def _packed(duals: NDArray[Any]) -> NDArray[Any]:
    """A stack of components as `lanes.packed` leaves them: the first of a pair in the low bits."""
    pairs = np.zeros(((len(duals) + 1) // 2, *duals.shape[1:], 2), np.int16)
    for number, dual in enumerate(duals):
        pairs[number // 2, ..., number % 2] = np.rint(dual / 2**16)
    return pairs.view(duals.dtype)[..., 0]
