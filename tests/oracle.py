"""The energies as CVXPY problems, from sparse matrices that share nothing with the kernels."""

import functools

import cvxpy as cp
import numpy as np
from scipy import sparse


def along(matrix, axis, shape):
    factors = [matrix if a == axis else sparse.identity(n) for a, n in enumerate(shape)]
    return functools.reduce(sparse.kron, factors).tocsr()


def relative(spacing, shape):
    return np.divide(spacing, min(spacing)) if spacing else np.ones(len(shape))


def gradient(shape, spacing=None):
    """A matrix for each axis."""
    matrices = []
    for axis, (n, step) in enumerate(zip(shape, relative(spacing, shape), strict=True)):
        forward = np.eye(n, k=1) - np.eye(n)
        forward[-1] = 0
        matrices.append(along(forward / step, axis, shape))
    return matrices


def total_variation(u, shape, spacing, isotropic=True, beta=0.0):
    parts = cp.vstack([matrix @ u for matrix in gradient(shape, spacing)])
    lengths = cp.norm(parts, 2 if isotropic else 1, axis=0)
    if beta:
        lengths = cp.norm(cp.vstack([lengths, np.full(u.size, np.sqrt(beta))]), 2, axis=0)
    return cp.sum(lengths)


class Oracle:
    def __init__(self, f, model, spacing=None):
        self._shape, self._u = f.shape, cp.Variable(f.size)
        variation = total_variation(self._u, f.shape, spacing, model.isotropic, model.beta)
        self._energy = cp.sum_squares(self._u - f.ravel()) / 2 + model.weight * variation
        problem = cp.Problem(cp.Minimize(self._energy))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        self.minimiser = self._u.value.reshape(f.shape)
        self.minimum = self.energy(self.minimiser)

    def energy(self, image):
        self._u.value = np.ravel(image).astype(float)
        return float(self._energy.value)

    def excess(self, image):
        return 1 - self.minimum / self.energy(image)
