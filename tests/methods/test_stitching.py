import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import sparse

import napari_ddm as ddm
from napari_ddm.methods import Stitching
from tests.helpers import blocks
from tests.methods.test_overlap import tilings
from tests.oracle import differences

MU, ALPHA, DELTA = 0.3, 0.3, 0.2


def plad(b, rounds, blocks=(True,), steps=1, omega=1, *, parallel=False):
    """The paper's (40) to (43), with its backward differences. Blocks are masks, in order."""
    k, shape = sparse.vstack(differences(b.shape, None, backward=True)), (b.ndim, b.size)
    u = b = b.ravel()
    z, p = (k @ u).reshape(shape), np.zeros(shape)
    for _ in range(rounds):
        start, u = u, u.copy()
        stitched = p + ALPHA * (z - (k @ u).reshape(shape))
        for block in blocks:
            v, flux = start if parallel else u, stitched
            for _ in range(steps):
                v = np.where(block, (2 * b + v / DELTA + k.T @ flux.ravel()) / (2 + 1 / DELTA), v)
                g = (k @ v).reshape(shape)
                length = np.maximum(np.linalg.norm(g - p / ALPHA, axis=0), 1e-300)
                z = np.where(
                    block, np.maximum(length - MU / ALPHA, 0) / length * (g - p / ALPHA), z
                )
                p = np.where(block, p + ALPHA * (z - g), p)
                flux = np.where(block, p + ALPHA * (z - g), flux)
            u = np.where(block, omega * v + (1 - omega) * start, u)
    return u


def mirrored(f, method, **options):
    """Our differences are forward ones."""
    options |= {"tol": 0, "dtype": float, "axes": "ZYX"[-f.ndim :]}
    return np.flip(ddm.solve(np.flip(f), ddm.ROF(MU / 2), method=method, **options).image).ravel()


@settings(max_examples=15)
@given(tilings())
def test_sequential_blocks_with_one_step_are_unblocked_plad(tiling):
    f, method = blocks(tiling[0]), Stitching(parallel=False, steps=1, alpha=ALPHA, delta=DELTA)
    np.testing.assert_allclose(
        mirrored(f, method, tile=tiling[1], max_iter=12), plad(f, 12), atol=1e-12
    )


@pytest.mark.parametrize(
    ("parallel", "omega", "steps"), [(True, 1, 1), (True, 0.6, 4), (False, 1.3, 4)]
)
def test_other_settings_follow_the_paper_and_differ_from_plad(parallel, omega, steps):
    f, (rows, columns) = blocks((12, 15)), np.indices((12, 15)).reshape(2, -1) // 3
    masks = [(rows == i) & (columns == j) for i, j in itertools.product(range(4), range(5))]
    ours = mirrored(f, Stitching(parallel, omega, steps, ALPHA, DELTA), tile=3, max_iter=5 * steps)
    np.testing.assert_allclose(ours, plad(f, 5, masks, steps, omega, parallel=parallel), atol=1e-12)
    assert np.abs(ours - plad(f, 5 * steps)).max() > 1e-4


def test_oscillating_blocks_are_softened_unless_alpha_is_given():
    f, options = blocks((13, 18), 0.2), {"tile": 4, "max_iter": 1000, "workers": 1}
    given, default = (Stitching(False, 1.3, 10, alpha) for alpha in (0.3, None))
    assert ddm.solve(f, ddm.ROF(0.15), method=given, **options).gap > 1e-2
    assert ddm.solve(f, ddm.ROF(0.15), method=default, **options).converged


def test_divergence_is_blamed_on_the_parameters():
    with pytest.raises(FloatingPointError, match="method's parameters"):
        ddm.solve(blocks((20, 20)), ddm.ROF(0.2), method=Stitching(alpha=50, delta=50), tile=7)


@pytest.mark.parametrize("parallel", [True, False])
def test_strong_smoothing_converges_at_the_defaults(parallel):
    f, model = 500 + 1500 * blocks((64, 64)), ddm.ROF(2000)
    result = ddm.solve(f, model, method=Stitching(parallel), tile=32, max_iter=3000, workers=1)
    assert result.converged
    assert result.energy == pytest.approx(ddm.solve(f, model, tol=1e-5).energy, rel=1e-3)
