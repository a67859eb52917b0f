"""The peers of deconvolution. Each shows `watch` its result after every step, until it says stop.

They are given the image without the camera's offset.
"""

import contextlib
import importlib.util
import inspect
from collections.abc import Callable
from unittest import mock

import numpy as np
from scipy import fft
from skimage.restoration import deconvolution

Watch = Callable[[np.ndarray], bool]
MARGINS = 8, 16, 16  # as ours
_PADDING, _PSF_REACH = (36, 64, 64), (12, 32, 32)  # for the packages


class _StopError(Exception):
    pass


def accelerated(image: np.ndarray, psf: np.ndarray, watch: Watch) -> None:
    """Richardson-Lucy with Nesterov's momentum and Bertero and Boccacci's open borders.

    The PSF must be symmetric, which lets cosine transforms save the padding sideways.
    """
    pads, view = [(n, n) for n in MARGINS], tuple(slice(n, -n) for n in MARGINS)
    mask, counts = np.pad(np.ones(image.shape, np.float32), pads), np.pad(image, pads)
    reach = min(len(psf) // 2, len(image) + MARGINS[0] - 1)
    transfer = psf[len(psf) // 2 - reach : len(psf) // 2 + reach + 1].astype(np.float32)
    for length, taps in zip(mask.shape[1:], psf.shape[1:], strict=True):
        angles = np.outer(np.arange(taps) - taps // 2, np.arange(length) * np.pi / length)
        transfer = np.tensordot(transfer, np.cos(angles, dtype=np.float32), (1, 0))
    depth = fft.next_fast_len(max(len(image) + MARGINS[0] + reach, len(mask)), real=True)
    transfer = np.roll(np.pad(transfer, [(0, depth - len(transfer)), (0, 0), (0, 0)]), -reach, 0)
    transfer = np.ascontiguousarray(fft.rfft(transfer, axis=0).real)

    def blur(u: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(fft.dctn(u, axes=(1, 2)), depth, axis=0)
        spectrum *= transfer
        planes = fft.irfft(spectrum, depth, axis=0, overwrite_x=True)[: len(u)]
        return fft.idctn(planes, axes=(1, 2), overwrite_x=True)

    seen, level = blur(mask), float(image.mean())
    scale, floor = 1.2 / np.maximum(seen, 0.3 * seen.max()), 1e-4 * level
    u, lead = np.full((2, *mask.shape), level, np.float32)
    for n in range(10**6):
        share = 2 / (n + 2)
        between = u + share * (lead - u)
        descent = blur(counts / np.maximum(blur(between), floor)) - seen
        descent *= scale
        descent *= (between + floor) / share
        np.maximum(lead + descent, 0, out=lead)
        u += share * (lead - u)
        if watch(u[view]):
            return


def scikit_image(image: np.ndarray, psf: np.ndarray, watch: Watch) -> None:
    padded, psf, view = _padded(image, psf)
    convolve = deconvolution.convolve

    def watched(values: np.ndarray, kernel: np.ndarray, mode: str) -> np.ndarray:
        if kernel is psf and watch(values[view]):  # its iterate, before each step
            raise _StopError
        return convolve(values, kernel, mode=mode)

    with mock.patch.object(deconvolution, "convolve", watched), contextlib.suppress(_StopError):
        deconvolution.richardson_lucy(padded, psf, 10**6, clip=False)


def red_lionfish(image: np.ndarray, psf: np.ndarray, watch: Watch) -> None:
    from RedLionfishDeconv.RLDeconv3DScipy import doRLDeconvolution

    padded, psf, view = _padded(image, psf)

    def after_a_step() -> None:
        if watch(inspect.stack(0)[1].frame.f_locals["xn1"][view]):
            raise _StopError

    with contextlib.suppress(_StopError):
        doRLDeconvolution(padded, psf, niter=10**6, callbkTickFunc=after_a_step)


def installed_packages() -> dict[str, Callable[..., None]]:
    found = {"scikit-image": scikit_image}
    return found | (
        {"RedLionfish": red_lionfish} if importlib.util.find_spec("RedLionfishDeconv") else {}
    )


def _padded(image: np.ndarray, psf: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
    """The best of the paddings that were tried. Neither package knows that its input ends.

    The end planes are repeated, since haze goes on, and the sides are mirrored. The PSF is cropped
    to well within that padding, which gains several dB.
    """
    padded = np.pad(image, [(_PADDING[0],) * 2, (0, 0), (0, 0)], "edge")
    padded = np.pad(padded, [(0, 0), *[(n, n) for n in _PADDING[1:]]], "symmetric")
    sides = zip(psf.shape, _PSF_REACH, strict=True)
    psf = psf[tuple(slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n, reach in sides)]
    return padded, (psf / psf.sum()).astype(np.float32), tuple(slice(n, -n) for n in _PADDING)
