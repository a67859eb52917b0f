"""The energies as CVXPY problems, from matrices that share nothing with the kernels."""

import functools

import cvxpy as cp
import numpy as np
from scipy import signal, sparse

import napari_ddm as ddm


def differences(shape, spacing, *, backward=False):
    """A matrix for each axis."""
    steps = np.divide(spacing, min(spacing)) if spacing else np.ones(len(shape))
    matrices = []
    for axis, (n, step) in enumerate(zip(shape, steps, strict=True)):
        along = np.eye(n) - np.eye(n, k=-1) if backward else np.eye(n, k=1) - np.eye(n)
        along[0 if backward else -1] = 0
        factors = [along / step if a == axis else sparse.identity(m) for a, m in enumerate(shape)]
        matrices.append(functools.reduce(sparse.kron, factors).tocsr())
    return matrices


def gradient(shape, spacing=None):
    return differences(shape, spacing)


def crossing(shape, tile):
    """For each axis and pixel, whether the forward difference crosses from one tile to another."""
    index = np.indices(shape).reshape(len(shape), -1) + 1
    return (index % tile == 0) & (index < np.array(shape)[:, None])


def hessian(shape, spacing=None):
    backward = differences(shape, spacing, backward=True)
    return [b @ a for a in gradient(shape, spacing) for b in backward]


def blurred(image, psf):
    """As `ndimage.convolve(mode="reflect")`, which is unreliable for a PSF wider than the image."""
    padded = np.pad(
        image.astype(float), [(n - 1 - n // 2, n // 2) for n in psf.shape], mode="symmetric"
    )
    return signal.convolve(padded, psf / psf.sum(), mode="valid", method="direct")


def blur(shape, psf):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return sparse.csr_array(np.array([blurred(unit, psf).ravel() for unit in units]).T)


def divergence(counts, mean):
    lit = counts > 0
    return cp.sum(cp.kl_div(counts[lit], mean[lit])) + (~lit).astype(float) @ mean


class Oracle:
    """`model` has its automatic values filled in."""

    def __init__(self, f, model, spacing=None):
        self._u = u = cp.Variable(f.size)
        shape, f = f.shape, f.ravel()
        second_order = isinstance(model, ddm.HessianL1 | ddm.HessianL2)
        second_order |= getattr(model, "regularizer", None) == "hessian"
        matrices = (hessian if second_order else gradient)(shape, spacing)
        parts = cp.vstack([matrix @ u for matrix in matrices])
        lengths = cp.norm(parts, 2 if getattr(model, "isotropic", True) else 1, axis=0)
        if beta := getattr(model, "beta", 0):
            lengths = cp.norm(cp.vstack([lengths, np.full(f.size, np.sqrt(beta))]), 2, axis=0)

        constraints, self._reference = [], None
        match model:
            case ddm.ROF() | ddm.HessianL2():
                fidelity = cp.sum_squares(u - f) / 2
            case ddm.TVL1() | ddm.HessianL1():
                fidelity = cp.norm1((u if model.psf is None else blur(shape, model.psf) @ u) - f)
            case ddm.ChanVese(means=(dark, bright)):
                fidelity = u @ (f - bright) ** 2 + (1 - u) @ (f - dark) ** 2
                constraints = [u >= 0, u <= 1]
            case ddm.Poisson():
                fidelity = divergence(np.maximum(f - model.offset, 0), u - model.offset)
                constraints = [u >= model.offset]
            case ddm.Deconvolution():
                seen, constraints = blur(shape, model.psf) @ u + model.background, [u >= 0]
                counts = model.noise == "poisson"
                fidelity = (
                    divergence(np.maximum(f, 0), seen) if counts else cp.sum_squares(seen - f) / 2
                )
            case ddm.Inpainting():
                missing = model.mask.ravel()
                fidelity, constraints = 0, [u[~missing] == f[~missing]]
                touching = sum(abs(matrix) @ missing for matrix in matrices) > 0
                self._reference = cp.sum(lengths[touching])
        self._energy = fidelity + getattr(model, "weight", 1) * cp.sum(lengths)
        problem = cp.Problem(cp.Minimize(self._energy), constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        self.minimiser = u.value.reshape(shape)
        self.minimum = self.energy(self.minimiser)

    def energy(self, image):
        self._u.value = np.ravel(image).astype(float)
        return float(self._energy.value)

    def excess(self, image):
        """Relative to the energy; for inpainting, to that of the terms at missing pixels."""
        energy = self.energy(image)
        return (energy - self.minimum) / (
            energy if self._reference is None else self._reference.value
        )
