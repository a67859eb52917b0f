import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import napari_ddm as ddm
from napari_ddm.solver import start
from tests.helpers import blocks, opened_run, rms
from tests.oracle import gradient, hessian

CASES = [
    pytest.param((201, 190), None, ddm.ROF(1), id="odd"),
    pytest.param((2, 190, 201), None, ddm.ROF((1, 2), beta=1e-6), id="channels"),
    pytest.param((200, 200), (1, 1.5), ddm.ROF(1, isotropic=False), id="anisotropic"),
    pytest.param((17, 50, 47), (1, 1, 1), ddm.ROF(1), id="3D"),
    pytest.param((9, 70, 61), (3, 1, 1), ddm.ROF(1), id="thick planes"),
    pytest.param((201, 190), None, ddm.HessianL2(1), id="Hessian"),
    pytest.param((17, 50, 47), (1.5, 1, 1), ddm.HessianL2(1), id="Hessian in 3D"),
]


@pytest.mark.parametrize(("shape", "spacing", "model"), CASES)
@pytest.mark.slow
def test_it_saves_steps_and_changes_neither_the_minimum_nor_with_the_tiling(
    shape, spacing, model, monkeypatch
):
    f, options = blocks(shape), {"spacing": spacing, "axes": "CYX" if shape[0] == 2 else None}
    warm, tiled = (ddm.solve(f, model, tile=tile, **options) for tile in (999, 33))
    np.testing.assert_array_equal(warm.image, tiled.image)
    monkeypatch.setattr(type(model), "_coarsened", lambda *_: None)
    cold = ddm.solve(f, model, **options)
    assert warm.iterations < 0.7 * cold.iterations
    assert rms(warm.image - cold.image) <= warm.error_bound + cold.error_bound


@pytest.mark.parametrize("shape", [(33, 35), (16, 17, 19)])
@pytest.mark.parametrize("model", [ddm.ROF(30), ddm.HessianL2(20)], ids=repr)
@pytest.mark.slow
def test_the_gap_is_still_a_bound(shape, model, monkeypatch):
    f = 500 + 40 * blocks(shape)
    exact = ddm.solve(f, model, tol=1e-8, dtype=float)
    monkeypatch.setattr(start, "_LEAST_PIXELS", 1)
    for update in ddm.iterate(f, model, tile=9, method=ddm.methods.Overlap(1), tol=1e-4):
        assert -1e-7 <= 1 - exact.energy / update.energy <= update.gap


@pytest.mark.parametrize("shape", [(16501, 2), (130, 130, 2), (201, 201)])
def test_thin_axes_and_contrast_in_the_last_row_alone(shape):
    f = 1e-9 * blocks(shape)
    f[-1] = 1
    assert ddm.solve(f, ddm.ROF(0.5), axes="ZYX"[-len(shape) :]).converged


@pytest.mark.parametrize("shape", [(33, 34), (16, 17, 18)])
@pytest.mark.parametrize("model", [ddm.ROF(1), ddm.HessianL2(1)], ids=repr)
def test_its_duals_are_zero_where_a_border_leaves_no_difference(shape, model, monkeypatch):
    monkeypatch.setattr(start, "_LEAST_PIXELS", 1)
    matrices = (gradient if isinstance(model, ddm.ROF) else hessian)(shape)
    blanks = [np.flatnonzero(abs(each).sum(axis=1) == 0) for each in matrices]
    with opened_run(blocks(shape), model, tile=9) as (run, _):
        duals = run._store.fields(1 + run._request.structure.duals)[1:]
    assert all(each.any() for each in duals)
    # The oracle has the components in another order.
    strays = np.array([[np.count_nonzero(each.flat[at]) for at in blanks] for each in duals])
    assert not strays[linear_sum_assignment(strays)].any()
