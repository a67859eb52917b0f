"""Deconvolution beside Richardson-Lucy, on a stack that is cut from a larger specimen.

Both mirror the borders. Richardson-Lucy is stopped at its best, by comparing with
the truth. Run `python -m benchmarks.deconvolution`, or add `--small` for a quick look.
"""

import argparse
import functools
import itertools

import numpy as np
from scipy import signal

import napari_ddm as ddm
from benchmarks.common import peak_bytes_a_pixel
from benchmarks.specimens import filaments, psnr, spots

SPACING, PHOTONS, BACKGROUND = (0.2, 0.08, 0.08), 200, 2
PSF = ddm.psf.widefield(1.4, 0.52, 1.515, SPACING).astype(np.float32)
MARGINS = [length // 2 for length in PSF.shape]
_PATIENCE = 20  # steps beyond the best, before Richardson-Lucy is stopped


def ours(f: np.ndarray, **options) -> ddm.Result:
    return ddm.solve(f, ddm.Deconvolution(PSF), spacing=SPACING, workers=1, **options)


def richardson_lucy(f: np.ndarray, truth: np.ndarray) -> tuple[float, int]:
    """Its best PSNR, and the steps to that. The PSF is symmetric. It is not written for speed."""

    def blur(image: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(
            np.pad(image, np.transpose([MARGINS] * 2), "symmetric"), PSF, "valid"
        )

    u, best = np.full_like(f, f.mean()), (-np.inf, 0)
    for steps in itertools.count(1):
        u *= blur(f / np.maximum(blur(u), 1e-6))
        best = max(best, (psnr(u, truth), steps))
        if steps > best[1] + _PATIENCE:
            return best
    raise AssertionError


def compare(name: str, specimen: np.ndarray, *, memory: bool) -> None:
    seen = signal.fftconvolve(specimen, PSF, "valid").clip(0)
    gain, view = PHOTONS / seen.max(), tuple(slice(n, -n) for n in MARGINS)
    # Neither side is told the background, so the truth includes it.
    truth = gain * specimen[view] + BACKGROUND
    f = np.random.default_rng(0).poisson(gain * seen + BACKGROUND).astype(np.float32)
    print(f"{name}, {'×'.join(map(str, f.shape))}, from {psnr(f, truth):.1f} dB")
    print("  Richardson-Lucy at its best: {:.1f} dB, {} steps".format(*richardson_lucy(f, truth)))
    result = ours(f)
    print(f"  ours at its defaults: {psnr(result.image, truth):.1f} dB, {result.iterations} steps")
    if memory:
        peak = peak_bytes_a_pixel(functools.partial(ours, max_iter=16), f)
        print(f"  peak bytes a voxel beyond the input: {peak:.0f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    shape = tuple(np.add((8, 24, 24) if small else (32, 128, 128), np.multiply(MARGINS, 2)))
    compare("filaments", filaments(shape, shape[0] // 2, (0.7, 1, 1)), memory=not small)
    if not small:
        compare("beads", spots(shape, 3 * shape[0], (0.8, 1.2, 1.2)), memory=True)
