"""What holds for all the methods that serve one model."""

import functools

import numpy as np
import pytest

import napari_ddm as ddm
from napari_ddm.methods import InterfaceMultipliers, Schur, Schwarz, Stitching, Tearing
from tests.examples import SPECIALISTS
from tests.helpers import Lazy, blocks
from tests.oracle import Oracle

SMOOTH = ddm.ROF(0.15, beta=1e-4)
VARIANTS = [
    *((model, method) for method, model in SPECIALISTS.items()),
    *(
        (model, method)
        for model in (ddm.ROF(0.15, False), SMOOTH, ddm.ROF(0.15, False, 1e-3))
        for method in ("schur", "tearing", "stitching")
    ),
    (ddm.ROF(0.15), Stitching(parallel=False)),
    (ddm.ROF(0.15), Stitching(parallel=False, omega=1.3, steps=4)),
    (SMOOTH, Schwarz(overlap=0)),
    (SMOOTH, Schwarz(overlap=1, coarse=True, mesh=3)),
    (ddm.ChanVese(0.3, (0.2, 0.8), False), "interface-multipliers"),
    (ddm.ChanVese(0.3, (0.2, 0.8)), InterfaceMultipliers("stripes")),
]


@functools.cache
def oracle_for(shape, model, spacing):
    return Oracle(blocks(shape, noise=0.2), model, spacing)


@pytest.mark.parametrize(("model", "method"), VARIANTS, ids=str)
@pytest.mark.parametrize(
    ("shape", "spacing", "tile"), [((13, 18), (0.5, 0.8), (6, 7)), ((5, 7, 9), (2, 0.6, 0.9), 4)]
)
@pytest.mark.slow
@pytest.mark.each_value_once
def test_reaches_the_minimum_and_the_gap_is_a_bound(model, method, shape, spacing, tile):
    options = {"spacing": spacing, "tile": tile, "tol": 1e-4, "method": method, "workers": 1}
    for update in ddm.iterate(blocks(shape, noise=0.2), model, **options):
        if len(update.history).bit_count() == 1 or update.converged:
            oracle = oracle_for(shape, update.model, spacing)
            assert update.energy == pytest.approx(oracle.energy(update.image), rel=2e-6)
            assert oracle.excess(update.image) <= update.gap
    assert update.converged
    assert -1e-6 <= oracle.excess(update.image) <= 1e-4


@pytest.mark.parametrize("method", SPECIALISTS)
@pytest.mark.parametrize("tile", [1, (5, 1), None])
@pytest.mark.slow
def test_tiles_of_one_pixel_and_a_single_tile(method, tile):
    f = blocks((5, 4))
    result = ddm.solve(f, SPECIALISTS[method], method=method, tile=tile, workers=1)
    assert result.converged
    assert Oracle(f, result.model).excess(result.image) <= 1e-3


@pytest.mark.parametrize("method", SPECIALISTS)
@pytest.mark.parametrize(("gain", "offset"), [(1000, 500), (1e-6, 0), (3, -40)])
def test_the_defaults_mean_the_same_at_any_scale(method, gain, offset):
    f, model = blocks((30, 34)), SPECIALISTS[method]
    segments = isinstance(model, ddm.ChanVese)
    scaled_model = (
        ddm.ChanVese(model.weight * gain**2)
        if segments
        else ddm.ROF(model.weight * gain, beta=model.beta * gain**2)
    )
    options = {"tile": 16, "method": method, "tol": 0, "max_iter": 80}
    scaled = ddm.solve(f * gain + offset, scaled_model, **options).image
    back = scaled if segments else (scaled - offset) / gain
    np.testing.assert_allclose(back, ddm.solve(f, model, **options).image, atol=2e-4)


@pytest.mark.parametrize("method", SPECIALISTS)
def test_a_constant_image_and_a_weight_of_zero(method):
    model, options = SPECIALISTS[method], {"tile": 12, "method": method}
    segments = isinstance(model, ddm.ChanVese)
    flat = ddm.solve(np.full((20, 22), 1234.5), model, **options)
    assert flat.converged
    assert (flat.image == (0 if segments else 1234.5)).all()

    f = blocks((20, 22)).astype(np.float32)
    kept = ddm.solve(f, model._replace(weight=0), **options)
    assert kept.converged
    expected = f > np.mean(kept.model.means) if segments else f
    np.testing.assert_array_equal(kept.labels if segments else kept.image, expected)


@pytest.mark.parametrize("method", SPECIALISTS)
def test_each_channel_is_solved_as_if_alone(method):
    image, model = np.stack([blocks((20, 22)), blocks((20, 22), 0.2, 1)]), SPECIALISTS[method]
    together = ddm.solve(image, model, axes="CYX", tile=12, method=method)
    alone = [ddm.solve(each, model, tile=12, method=method).image for each in image]
    np.testing.assert_array_equal(together.image, alone)


@pytest.mark.parametrize(
    ("model", "method", "cause", "others"),
    [
        (ddm.TVL1(), "schur", "for ROF only", ""),
        (ddm.HessianL2(), Tearing(), "for ROF only", ""),
        (ddm.ChanVese(), "schwarz", "for ROF only", ", interface-multipliers"),
        (ddm.ROF(), "schwarz", "beta > 0", ", schur, tearing, stitching"),
        (ddm.ROF(1, False, 1), "schwarz", "isotropic=True", ", schur, tearing, stitching"),
        (SMOOTH, "interface-multipliers", "ChanVese only", ", schur, tearing, stitching, schwarz"),
    ],
)
def test_an_unsuitable_method_is_refused_with_the_suitable_ones(model, method, cause, others):
    image = Lazy(blocks((9, 9)))
    with pytest.raises(ValueError, match=f"{cause}.*from: overlap, augmented-lagrangian{others}.$"):
        ddm.solve(image, model, method=method)
    assert not image.reads


@pytest.mark.parametrize(
    ("method", "fields", "words"),
    [
        (InterfaceMultipliers, {"layout": "hexagons"}, "'checkerboard' or 'stripes'"),
        (InterfaceMultipliers, {"tau": 0}, "tau must be positive"),
        (Schur, {"steps": 1.5}, "steps must be a whole number"),
        (Schur, {"restart": "no"}, "restart must be True or False"),
        (Tearing, {"sigma": -1}, "sigma must be positive"),
        (Stitching, {"omega": 2}, "omega must be below 2"),
        (Stitching, {"delta": np.nan}, "delta must be finite"),
        (Schwarz, {"overlap": -1}, "overlap must be at least 0"),
        (Schwarz, {"mesh": 4}, "needs coarse=True"),
    ],
)
def test_bad_parameters_are_named(method, fields, words):
    with pytest.raises((ValueError, TypeError), match=words):
        method(**fields)
