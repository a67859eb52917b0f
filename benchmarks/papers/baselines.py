"""The methods that the papers spell out and compare with, in plain NumPy and SciPy.

Each yields its iterates without end. All but the last minimise
½‖u − f‖² + weight · Σ √(|∇u|² + beta) in 2D.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import splu


def gradient(u: np.ndarray) -> np.ndarray:
    g = np.zeros((2, *u.shape))
    g[0, :-1], g[1, :, :-1] = u[1:] - u[:-1], u[:, 1:] - u[:, :-1]
    return g


def divergence(p: np.ndarray) -> np.ndarray:
    total = p[0] + p[1]
    total[1:] -= p[0, :-1]
    total[:, 1:] -= p[1, :, :-1]
    return total


def length(g: np.ndarray, beta: float = 0) -> np.ndarray:
    return np.sqrt(g[0] ** 2 + g[1] ** 2 + beta)


def lagged_diffusivity(f: np.ndarray, weight: float, beta: float) -> Iterator[np.ndarray]:
    """Xu, Tai and Wang's (8), on the whole image, with a direct solver."""
    rows, columns = (sparse.diags_array(np.arange(n) < n - 1, dtype=float) for n in f.shape)
    down, across = (keep @ (sparse.eye(keep.shape[0], k=1) - keep) for keep in (rows, columns))
    operators = sparse.kron(down, sparse.eye(f.shape[1])), sparse.kron(sparse.eye(len(f)), across)
    u = f
    while True:
        a = sparse.diags_array(weight / length(gradient(u), beta).ravel())
        matrix = (sparse.eye(f.size) + sum(k.T @ a @ k for k in operators)).tocsc()
        factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        yield (u := factors.solve(f.ravel()).reshape(f.shape))


def chambolle(f: np.ndarray, weight: float, beta: float, tau: float) -> Iterator[np.ndarray]:
    """Their (32). H is ∇u ÷ weight, so beta is divided by weight² to give the same energy."""
    p, u = np.zeros((2, *f.shape)), f
    while True:
        h = gradient(u) / weight
        p = (p + tau * h) / (1 + tau * length(h, beta / weight**2))
        yield (u := f + weight * divergence(p))


def bregmanized(
    f: np.ndarray, weight: float, tile: tuple[int, ...], *, parallel: bool, passes: int = 15
) -> Iterator[np.ndarray]:
    """Lee, Lee, Woo and Yun's sBDD and pBDD, (44) and (45), with their parameters and beta = 0."""
    spans = [
        [
            (slice(max(a - 1, 0), a + edge + 1), slice(a > 0, (a > 0) + edge))
            for a in range(0, n, edge)
        ]
        for n, edge in zip(f.shape, tile, strict=True)
    ]
    blocks = [tuple(zip(*pair, strict=True)) for pair in itertools.product(*spans)]
    omega, u = 1 / len(blocks) if parallel else 1, f
    while True:
        before, u = u, u.copy()
        for padded, core in blocks:
            start = (before if parallel else u)[padded]
            solved = _with_fixed_stripe(f[padded], start, core, 2 * weight, passes)
            u[padded][core] += omega * (solved[core] - start[core])
        yield u


def _with_fixed_stripe(b, start, core, mu, passes, delta=0.1, alpha=1.0):
    """Bregman operator splitting holds the stripe; split Bregman solves each of its steps."""
    stripe = np.ones(b.shape)
    stripe[core] = 0
    symbol = 2 + 1 / delta + alpha * _laplacian_eigenvalues(b.shape)
    u, target, (d, c) = start, start, np.zeros((2, 2, *b.shape))
    for _ in range(passes):
        anchor = u - delta * stripe * (u - target)
        for _ in range(10):
            right = 2 * b + anchor / delta - alpha * divergence(d - c)
            before, u = u, fft.idctn(fft.dctn(right) / symbol)
            moved = gradient(u) + c
            d = moved * (1 - mu / alpha / np.maximum(length(moved), mu / alpha))
            c = moved - d
            if np.square(u - before).sum() <= 1e-6 * np.square(before).sum():
                break
        target = target + stripe * (start - u)
    return u


@functools.cache
def _laplacian_eigenvalues(shape: tuple[int, int]) -> np.ndarray:
    return np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape))


def chambolle_pock(
    operators: list[tuple[Callable, Callable, Callable]],
    prox: Callable,
    shape: tuple,
    tau: float,
    sigma: float,
) -> Iterator[np.ndarray]:
    """Their Algorithm 1, from zero, for any energy.

    Each term has an operator, its adjoint, and a dual's proximal map. Those maps take their step.
    """
    u = ahead = np.zeros(shape, np.float32)
    duals = [apply(u) for apply, _, _ in operators]
    while True:
        descent = 0
        for n, (apply, adjoint, project) in enumerate(operators):
            duals[n] = project(duals[n] + sigma * apply(ahead), sigma)
            descent = descent - adjoint(duals[n])
        before, u = u, prox(u + tau * descent, tau)
        ahead = 2 * u - before
        yield u
