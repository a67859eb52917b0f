import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import napari_ddm as ddm
from napari_ddm.methods import Schur
from tests.helpers import blocks
from tests.oracle import Oracle, crossing, gradient

F, WEIGHT, TILE = blocks((10, 11), noise=0.3), 0.4, 4
K = sparse.vstack(gradient(F.shape)).tocsr()


def exact_rounds(count, *, isotropic=False):
    method, model = Schur(steps=4000, restart=False), ddm.ROF(WEIGHT, isotropic)
    options = {"tile": TILE, "tol": 0, "max_iter": count * method.steps, "dtype": float}
    return list(ddm.iterate(F, model, method=method, **options))


@pytest.mark.slow
def test_the_dual_energy_keeps_within_the_bound_of_theorem_3_5():
    p = cp.Variable(K.shape[0], bounds=[-1, 1])
    cp.Problem(cp.Minimize(cp.sum_squares(F.ravel() - WEIGHT * K.T @ p))).solve(cp.CLARABEL)
    distance = np.sum(p.value[crossing(F.shape, TILE).ravel()] ** 2)
    minimum = Oracle(F, ddm.ROF(WEIGHT, False)).minimum

    shortfall = np.array([minimum - each.energy * (1 - each.gap) for each in exact_rounds(60)])
    n = np.arange(1, 61)
    assert (shortfall <= 2 * (4 * WEIGHT**2) * distance / (n + 1) ** 2).all()
    assert shortfall[0] > 1e3 * shortfall[-1]


@pytest.mark.parametrize(("isotropic", "lipschitz"), [(False, 4), (True, 8)])
def test_the_rounds_are_fista_on_the_interface(isotropic, lipschitz):
    interface = crossing(F.shape, TILE)
    if isotropic:
        interface[:] = interface.any(axis=0)
    interface, inner = interface.ravel(), cp.Variable(K.shape[0])
    sizes = cp.norm(inner.reshape((2, -1), order="C"), 2 if isotropic else "inf", axis=0)
    p = q = np.zeros(K.shape[0])
    t = 1
    for update in itertools.islice(exact_rounds(6, isotropic=isotropic), 6):
        u = F.ravel() - WEIGHT * K.T @ (inner + q)
        cp.Problem(cp.Minimize(cp.sum_squares(u)), [sizes <= 1, inner[interface] == 0]).solve()
        np.testing.assert_allclose(update.image.ravel(), u.value, atol=5e-4)

        moved = (q + interface * (K @ u.value) / (lipschitz * WEIGHT)).reshape(2, -1)
        new = (moved / np.maximum(1, np.hypot(*moved) if isotropic else abs(moved))).ravel()
        next_t = (1 + np.sqrt(1 + 4 * t * t)) / 2
        p, q, t = new, new + (t - 1) / next_t * (new - p), next_t
