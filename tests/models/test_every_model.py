import pickle

import numpy as np
import pytest

import napari_ddm as ddm
from tests.examples import METHODS, MODELS, example
from tests.helpers import blocks
from tests.oracle import Oracle

pytestmark = pytest.mark.parametrize("name", MODELS)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "spacing"), [((13, 18), (0.5, 1.2)), ((5, 7, 9), (2, 0.6, 0.9))])
@pytest.mark.slow
@pytest.mark.each_value_once
def test_reaches_the_minimum_and_the_gap_is_a_bound_all_the_way(name, method, shape, spacing):
    f, model, oracle = blocks(shape, noise=0.2), None, None
    for update in ddm.iterate(
        f, example(name, shape), spacing=spacing, tile=6, tol=1e-4, method=method
    ):
        if len(update.history) % 8 > 1 and len(update.history) > 16 and not update.converged:
            continue
        if update.model != model:  # the means of a segmentation move
            model, oracle = update.model, Oracle(f, update.model, spacing)
        assert update.energy == pytest.approx(oracle.energy(update.image), rel=2e-6)
        assert (update.gap is None) == ("blurred" in name)
        assert update.gap is None or oracle.excess(update.image) <= update.gap
    assert update.converged
    assert -1e-6 <= oracle.excess(update.image) <= 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("gain", "offset"), [(1000, 500), (1e-6, 0), (3, -40)])
@pytest.mark.slow
@pytest.mark.each_value_once
def test_the_result_scales_along(name, method, gain, offset):
    f, model = blocks((30, 34)), example(name, (30, 34), automatic=True)
    options = {"tile": 16, "method": method, "tol": 0, "max_iter": 96}
    offset *= "Deconvolution" not in name  # its 0 is no light
    plain, scaled = (ddm.solve(image, model, **options) for image in (f, f * gain + offset))
    back = scaled.image if "ChanVese" in name else (scaled.image - offset) / gain
    np.testing.assert_allclose(back, plain.image, atol=2e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0, 1234.5])
def test_a_constant_image_stays_flat_or_is_background(name, method, value):
    model = example(name, (20, 22), automatic=True)
    result = ddm.solve(np.full((20, 22), value), model, tile=12, method=method)
    assert result.converged
    assert (result.image == (0 if "ChanVese" in name else value)).all()


def test_each_channel_is_solved_as_if_alone(name):
    image = np.stack([blocks((20, 22)), 50 * blocks((20, 22), 0.2, seed=1)])
    model = example(name, (20, 22), automatic=True)
    together = ddm.solve(image, model, axes="CYX")
    np.testing.assert_array_equal(together.image, [ddm.solve(each, model).image for each in image])
    assert ddm.solve(image, together.model, axes="CYX").energy == pytest.approx(
        together.energy, rel=2e-3
    )


def test_models_are_values(name):
    model = example(name, (9, 9))
    copy = pickle.loads(pickle.dumps(model))
    assert (copy, hash(copy)) == (model, hash(model))
    assert model != ddm.ROF(99)
    assert len(repr(model)) < 100
