import cvxpy as cp
import numpy as np
from scipy import sparse

import napari_ddm as ddm
from napari_ddm.methods import Tearing
from tests.helpers import blocks, opened_run
from tests.oracle import crossing, gradient

F, WEIGHT, TILE, SIGMA = blocks((10, 11), noise=0.3), 0.2, 4, 0.05


def first_local_solutions():
    """An edge on the interface is torn in two halves, which end at the multiplier.

    The proximal term on the duals turns each absolute value into Huber's function.
    """
    k, torn = sparse.vstack(gradient(F.shape)).tocsr(), crossing(F.shape, TILE).ravel()
    u, f = cp.Variable(F.size), F.ravel()
    multipliers = abs(k[torn]) @ f / 2
    ends = [(k[torn] > 0) @ u, (k[torn] < 0) @ u]
    differences = cp.hstack([k[~torn] @ u, *(end - multipliers for end in ends)])
    penalty = cp.sum(cp.huber(differences, 2 * SIGMA * WEIGHT)) / (4 * SIGMA)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - f) / 2 + penalty))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return u.value.reshape(F.shape)


def test_the_local_solver_converges_linearly():
    exact, counts = first_local_solutions(), np.arange(20, 161, 20)
    options = {"tile": TILE, "tol": 0, "dtype": float, "method": Tearing(SIGMA, 1000)}
    errors = [
        np.linalg.norm(ddm.solve(F, ddm.ROF(WEIGHT, False), max_iter=n, **options).image - exact)
        for n in counts
    ]
    mu = 2 * np.sqrt(0.5 * 2 * SIGMA / 8)
    proven = (1 + mu / 2) ** (-20 / 2)
    assert (np.divide(errors[1:], errors[:-1]) <= proven).all()
    assert errors[-1] < 1e-7


def test_the_copies_of_the_dual_come_to_agree():
    with opened_run(F, ddm.ROF(WEIGHT), tile=TILE, method="tearing") as (run, subdomains):
        jumps = []
        for _ in range(400):
            run.take_round()
            above, below = subdomains[0, 0].duals[1, 3, :4], subdomains[1, 0].duals[1, 0, :4]
            jumps.append(np.abs(above - below).max())
    assert jumps[0] > 0.1
    assert jumps[-1] < 1e-3
