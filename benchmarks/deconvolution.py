"""Deconvolution beside scikit-image's Richardson-Lucy: quality, time and peak memory.

Run `python -m benchmarks.deconvolution`, or add `--small` for a quick look.
"""

import argparse
import functools
import itertools
import time

import numpy as np
from scipy import signal
from skimage.restoration import richardson_lucy

import napari_ddm as ddm
from benchmarks.common import peak_bytes_a_pixel, seconds
from benchmarks.specimens import blurred, filaments, psnr, spots

SPACING, PHOTONS, BACKGROUND = (0.2, 0.08, 0.08), 200, 2
PSF = ddm.psf.widefield(1.4, 0.52, 1.515, SPACING).astype(np.float32)


def ours(f: np.ndarray, **options) -> ddm.Result:
    return ddm.solve(f, ddm.Deconvolution(PSF), spacing=SPACING, **options)


def best_stop(f: np.ndarray, truth: np.ndarray, patience: int) -> tuple[int, float]:
    """scikit-image's iteration, watched from inside; the caller checks it against the real one."""
    u, best = np.full(f.shape, 0.5, np.float32), (0, -np.inf)
    for count in itertools.count(1):
        u *= signal.convolve(f / (signal.convolve(u, PSF, "same") + 1e-12), np.flip(PSF), "same")
        best = max(best, (count, psnr(u, truth)), key=lambda each: each[1])
        if count > best[0] + patience:
            return best
    raise AssertionError


def compare(name: str, clean: np.ndarray, *, memory: bool) -> None:
    seen = blurred(clean, PSF)
    # Richardson-Lucy knows no background, so the truth includes it, and ours is not told.
    truth = clean * PHOTONS / seen.max() + BACKGROUND
    f = (
        np.random.default_rng(0)
        .poisson(seen * PHOTONS / seen.max() + BACKGROUND)
        .astype(np.float32)
    )
    steps, goal = best_stop(f, truth, patience=10)
    start = time.perf_counter()
    theirs = richardson_lucy(f, PSF, steps, clip=False)
    their_seconds = time.perf_counter() - start
    assert abs(psnr(theirs, truth) - goal) < 0.01

    ours(f[:8, :16, :16], max_iter=1)  # loads the kernels
    updates = ddm.iterate(f, ddm.Deconvolution(PSF), spacing=SPACING)
    progress = [(psnr(update.image, truth), update) for update in updates]
    quality, result = progress[-1]
    there = next(update for reached, update in progress if reached >= goal)
    run = functools.partial(ddm.solve, f, spacing=SPACING, max_iter=there.iterations)
    whole, given = (
        seconds(functools.partial(run, m)) for m in (ddm.Deconvolution(PSF), result.model)
    )
    print(f"{name}, {'×'.join(map(str, f.shape))}, from {psnr(f, truth):.1f} dB")
    print(f"  Richardson-Lucy at its best: {goal:.1f} dB, {steps} steps, {their_seconds:.1f} s")
    print(
        f"  ours: {quality:.1f} dB, {result.iterations} steps, weight {result.model.weight:.2g}, "
        f"{result.image.sum(dtype=float) / truth.sum(dtype=float):.3f} of the light"
    )
    print(
        f"  that PSNR in {there.iterations} steps: {their_seconds / whole:.1f} times sooner, or "
        f"{their_seconds / given:.1f} without choosing the weight"
    )
    if memory:
        peak = peak_bytes_a_pixel(functools.partial(ours, max_iter=16), f)
        print(f"  peak bytes a voxel beyond the input: {peak:.0f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    shape = (12, 32, 32) if small else (48, 192, 192)
    compare("filaments", filaments(shape, shape[0] // 2, (0.7, 1, 1)), memory=not small)
    if not small:
        compare("beads", spots(shape, 3 * shape[0], (0.8, 1.2, 1.2)), memory=True)
