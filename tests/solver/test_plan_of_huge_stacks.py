import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.solver.plan import make_plan, memory_needed
from napari_ddm.solver.request.options import make_request


@pytest.mark.parametrize(("side", "workers", "memory"), [(20_000, 2, 8e9), (100_000, 4096, 16e12)])
def test_a_huge_stack_finds_tiles_that_fit(side, workers, memory, tmp_path):
    model = ddm.Deconvolution(np.ones((31, 129, 129)), 0.01, border="open")
    stack = np.broadcast_to(np.uint16(0), (50, side, side))
    request = make_request(stack, model, out=tmp_path / "a.zarr")
    plan = make_plan(request, workers, int(memory), shares_transforms=False)
    assert memory / 2 < memory_needed(request, plan, workers) <= memory
