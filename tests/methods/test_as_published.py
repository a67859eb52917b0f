import functools

import numpy as np
import pytest
from scipy import sparse

import napari_ddm as ddm
from napari_ddm.methods import AugmentedLagrangian, InterfaceMultipliers, Schur, Stitching, Tearing
from tests.helpers import blocks
from tests.oracle import Oracle, gradient

F = blocks((10, 11))
F = (F - F.min()) / np.ptp(F)


@pytest.mark.parametrize(
    ("method", "model"),
    [
        (AugmentedLagrangian(1, 10, as_published=True), ddm.ChanVese(0.1, (0.1, 0.6))),
        (AugmentedLagrangian(20, 50, as_published=True), ddm.HessianL1(1)),
        (AugmentedLagrangian(as_published=True), ddm.ROF(0.1)),
        (InterfaceMultipliers(as_published=True, from_zero=True), ddm.ChanVese(0.1, (0.1, 0.6))),
        (Schur(5000, False, local_tol=1e-7, as_published=True), ddm.ROF(0.1, False)),
        (Tearing(0.2, 5000, local_tol=1e-7, as_published=True), ddm.ROF(0.1, False)),
        (Stitching(alpha=0.3, delta=0.2, local_tol=1e-3, as_published=True), ddm.ROF(0.05)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_papers_settings_reach_the_minimum(method, model):
    result = ddm.solve(F, model, method=method, tile=6, dtype=float, workers=1)
    assert result.converged
    assert result.energy == pytest.approx(Oracle(F, model).minimum, rel=1.1e-3)


def test_a_round_on_one_tile_takes_the_steps_of_parks_algorithm_2():
    alpha, eta, k = 10, 1.0, sparse.vstack(gradient(F.shape))
    pull = alpha * ((F - 0.6) ** 2 - (F - 0.1) ** 2).ravel()
    u, p, tau, sigma = np.zeros(F.size), np.zeros((2, F.size)), 8**-0.5, 8**-0.5
    for _ in range(10):
        new = np.clip((u - tau * (k.T @ p.ravel() + pull)) / (1 + tau * eta), 0, 1)
        theta = 1 / np.sqrt(1 + 2 * 0.125 * eta * tau)
        tau, sigma = tau * theta, sigma / theta
        p += sigma * (k @ (new + theta * (new - u))).reshape(2, -1)
        u, p = new, p / np.maximum(np.hypot(*p), 1)
    method = AugmentedLagrangian(eta, 10, as_published=True)
    model = ddm.ChanVese(1 / alpha, (0.1, 0.6))
    ours = ddm.solve(F, model, method=method, tile=99, tol=0, max_iter=10, dtype=float)
    np.testing.assert_allclose(ours.image.ravel(), u, atol=1e-12)


@pytest.mark.parametrize("kind", [Schur, Tearing, Stitching])
def test_a_local_tolerance_ends_local_problems_early(kind):
    def after_a_round(method):
        options = {"tile": 6, "tol": 0, "max_iter": method.steps, "dtype": float}
        return ddm.solve(F, ddm.ROF(0.01), method=method, **options).image

    published = functools.partial(kind, steps=45, as_published=True)
    loose, tight = (after_a_round(published(local_tol=tol)) for tol in (1.0, 1e-30))
    np.testing.assert_allclose(tight, after_a_round(published()), atol=1e-12)
    assert np.abs(loose - tight).max() > 1e-6


@pytest.mark.parametrize("setting", [{"local_tol": 0}, {"as_published": "yes"}])
def test_bad_settings_are_named(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        Schur(**setting)
