"""The other libraries, each as a function of an image and a number of steps. All are optional."""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.energies import derivative


class Peer(NamedTuple):
    """Of its `settings`, the one that does best on a crop is used. We get as many `cores` as it."""

    name: str
    module: str
    solve: Callable[..., np.ndarray]
    settings: tuple = (None,)
    most_steps: int = 4096
    cores: int = 1


def scikit_image(weight: float) -> Peer:
    return Peer("scikit-image", "skimage", functools.partial(_chambolle, weight))


def scikit_image_tiled(weight: float) -> Peer:
    return Peer("scikit-image with dask", "dask", functools.partial(_tiled, weight), cores=2)


def ccpi(weight: float, library: str, cores: int) -> Peer:
    """CCPi's PD_TV in C with OpenMP, from a shared `library` that the user has built."""
    return Peer("CCPi", "ctypes", functools.partial(_ccpi, weight, library, cores), cores=cores)


def opencv(weight: float) -> Peer:
    """It levels off above the minimum, within these steps."""
    return Peer("OpenCV", "cv2", functools.partial(_opencv, weight), most_steps=512)


def prox_tv(weight: float) -> Peer:
    methods = ("dr", "pd", "yang", "kolmogorov", "chambolle-pock-acc")
    return Peer("prox_tv", "prox_tv", functools.partial(_prox_tv, weight), methods, cores=2)


def pyproximal(fidelity: str, order: int, weight: float, means: tuple = ()) -> Peer:
    """Its settings are the primal step."""
    solve = functools.partial(_primal_dual, fidelity, order, weight, means)
    return Peer("PyProximal", "pyproximal", solve, tuple(3.0 ** np.arange(-6, 2)))


def _chambolle(weight: float, _: None, f: np.ndarray, steps: int) -> np.ndarray:
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(f, weight, eps=0, max_num_iter=steps)


def _tiled(weight: float, _: None, f: np.ndarray, steps: int) -> np.ndarray:
    """On two cores, with the least overlap that lets it reach the energy."""
    import dask.array as da

    tiles = da.from_array(f, 512 if f.ndim == 2 else (-1, 96, 96))
    depth = tuple(8 * (count > 1) for count in tiles.numblocks)
    solve = functools.partial(_chambolle, weight, None, steps=steps)
    return tiles.map_overlap(solve, depth, boundary="none", meta=f).compute(num_workers=2)


def _ccpi(
    weight: float, library: str, cores: int, _: None, f: np.ndarray, steps: int
) -> np.ndarray:
    built, image = ctypes.CDLL(library), np.ascontiguousarray(f, np.float32)
    result, progress = np.empty_like(image), np.zeros(2, np.float32)
    built.omp_set_num_threads(cores)
    pointers = (each.ctypes.data_as(ctypes.c_void_p) for each in (image, result, progress))
    never_stop, lipschitz, isotropic, signed = ctypes.c_float(0), ctypes.c_float(4 * f.ndim), 0, 0
    settings = ctypes.c_float(weight), steps, never_stop, lipschitz, isotropic, signed
    built.PDTV_CPU_main(*pointers, *settings, *(*f.shape[::-1], 1)[:3])
    return result


def _opencv(weight: float, _: None, f: np.ndarray, steps: int) -> np.ndarray:
    import cv2

    cv2.denoise_TVL1([f], result := np.empty_like(f), 1 / weight, steps)
    return result


def _prox_tv(weight: float, method: str, f: np.ndarray, steps: int) -> np.ndarray:
    import prox_tv

    return prox_tv.tv1_2d(f, weight, n_threads=2, max_iters=steps, method=method)


def _primal_dual(
    fidelity: str, order: int, weight: float, means: tuple, tau: float, f: np.ndarray, steps: int
) -> np.ndarray:
    import pylops
    import pyproximal as pp

    data = f.ravel().astype(np.float32)
    start, missing = np.nan_to_num(data, nan=np.nanmean(data)), np.isnan(data)

    class Counts(pp.ProxOperator):  # which it lacks
        def __call__(self, _: np.ndarray) -> float:
            return 0.0

        def prox(self, u: np.ndarray, tau: float) -> np.ndarray:
            return (u - tau + np.sqrt((u - tau) ** 2 + 4 * tau * data)) / 2

    match fidelity:
        case "squares":
            term = pp.L2(b=data)
        case "absolute":
            term = pp.L1(g=data)
        case "counts":
            term = Counts()
        case "known":
            term = pp.Box(np.where(missing, -np.inf, data), np.where(missing, np.inf, data))
        case _:
            term = pp.Box(0, 1).affine_addition((data - means[1]) ** 2 - (data - means[0]) ** 2)
    operator = pylops.MatrixMult(derivative(f.shape, order), dtype="float32")
    norm, mu = pp.L21(2**order, weight), 1 / (tau * 8**order)
    solve = pp.optimization.primaldual.PrimalDual
    return solve(term, norm, operator, start, float(tau), float(mu), niter=steps).reshape(f.shape)
