"""The energies in plain NumPy and SciPy, so that no solver judges itself."""

import functools

import numpy as np
from scipy import sparse, special


def forward(u: np.ndarray, axis: int) -> np.ndarray:
    return np.diff(u, axis=axis, append=u.take([-1], axis))


def total_variation(u: np.ndarray) -> float:
    u = u.astype(float)
    return np.sum(np.sqrt(sum(forward(u, axis) ** 2 for axis in range(u.ndim))))


def anisotropic_variation(u: np.ndarray) -> float:
    return sum(np.abs(forward(u, axis)).sum() for axis in range(u.ndim))


def hessian_norm(u: np.ndarray) -> float:
    return np.linalg.norm((derivative(u.shape, 2) @ u.ravel()).reshape(4, -1), axis=0).sum()


@functools.cache
def derivative(shape: tuple[int, int], order: int) -> sparse.csr_array:
    """The gradient or the Hessian of a picture, with its components stacked."""

    def along(axis: int, diagonals: list[float], offsets: list[int], blank: int):
        line = sparse.diags_array(diagonals, offsets=offsets, shape=(shape[axis],) * 2).tolil()
        line[blank] = 0
        factors = [line, sparse.eye_array(shape[1 - axis])]
        return sparse.kron(*factors[:: 1 - 2 * axis])

    parts = [along(axis, [-1.0, 1.0], [0, 1], -1) for axis in (0, 1)]
    if order == 2:
        parts = [along(axis, [-1.0, 1.0], [-1, 0], 0) @ part for axis in (0, 1) for part in parts]
    return sparse.vstack(parts, "csr", np.float32)


def squares(u: np.ndarray, f: np.ndarray) -> float:
    return 0.5 * np.sum((u - f) ** 2)


def absolute(u: np.ndarray, f: np.ndarray) -> float:
    return np.abs(u - f).sum()


def counts(u: np.ndarray, f: np.ndarray) -> float:
    return special.kl_div(f, u).sum()


def two_classes(means: tuple[float, float], u: np.ndarray, f: np.ndarray) -> float:
    return np.sum(u * (f - means[1]) ** 2 + (1 - u) * (f - means[0]) ** 2)


def known(u: np.ndarray, f: np.ndarray) -> float:
    return 0.0 if np.nanmax(np.abs(u - f)) < 1e-6 else np.inf
