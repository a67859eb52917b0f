"""An instance of every model, for tests that hold for all of them."""

import numpy as np

import napari_ddm as ddm

METHODS = ["overlap", "augmented-lagrangian"]
# The methods that serve one model, each with an instance of it.
SPECIALISTS = {
    "interface-multipliers": ddm.ChanVese(0.3),
    "schur": ddm.ROF(0.15),
    "tearing": ddm.ROF(0.15),
    "stitching": ddm.ROF(0.15),
    "schwarz": ddm.ROF(0.15, beta=1e-4),
}


def lopsided_psf(ndim):
    return np.random.default_rng(1).random((2, 3, 4)[-ndim:])


def holes(shape):
    """Scattered pixels, some on the borders, and a block in the middle."""
    mask = np.random.default_rng(2).random(shape) < 0.25
    mask[tuple(slice(n // 4, n - n // 4) for n in shape)] = True
    mask.flat[-1] = False
    return mask


# `on` is 1, or None to leave every value automatic.
MODELS = {
    "ROF": lambda shape, on: ddm.ROF(on and 0.15),
    "HessianL2": lambda shape, on: ddm.HessianL2(on and 0.1),
    "Poisson": lambda shape, on: ddm.Poisson(on and 0.1, offset=on and -0.5),
    "Poisson tv": lambda shape, on: ddm.Poisson(on and 0.2, "tv", on and -0.1),
    "Deconvolution blurred": lambda shape, on: ddm.Deconvolution(
        lopsided_psf(len(shape)), on and 0.05
    ),
    "Deconvolution blurred, gaussian": lambda shape, on: ddm.Deconvolution(
        lopsided_psf(len(shape)), on and 0.03, "gaussian", "tv", 0.05 if on else 0
    ),
    "TVL1": lambda shape, on: ddm.TVL1(on and 0.7),
    "HessianL1": lambda shape, on: ddm.HessianL1(on and 0.4),
    "TVL1 blurred": lambda shape, on: ddm.TVL1(on and 0.1, lopsided_psf(len(shape))),
    "HessianL1 blurred": lambda shape, on: ddm.HessianL1(on and 0.1, lopsided_psf(len(shape))),
    "ChanVese": lambda shape, on: ddm.ChanVese(on and 0.3),
    "ChanVese fixed": lambda shape, on: ddm.ChanVese(on and 0.3, on and (0.2, 0.8), False),
    "Inpainting tv": lambda shape, on: ddm.Inpainting(holes(shape), "tv"),
    "Inpainting hessian": lambda shape, on: ddm.Inpainting(holes(shape), "hessian"),
}


def example(name, shape, *, automatic=False):
    return MODELS[name](shape, None if automatic else 1)
