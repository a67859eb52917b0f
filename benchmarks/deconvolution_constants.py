"""Refit the constants of deconvolution's automatic weight, and print them beside those in use.

Run `python -m benchmarks.deconvolution_constants [PART ...]`, or add `--small` for a quick look.
The specimens have other seeds than those of the benchmarks that measure the weight.
"""

import argparse
import functools
import math
import warnings
from collections.abc import Iterator
from unittest import mock

import numpy as np
from scipy import signal

import napari_ddm as ddm
from benchmarks.deconvolution import OPTICS as OIL
from benchmarks.deconvolution import SPACING
from benchmarks.deconvolution_weights import OPTICS
from benchmarks.pupils import pupil_psf
from benchmarks.recorded_stacks import GAIN, KINDS, Stack, blurred_view, fitted_psnr, recorded
from napari_ddm.models import deconvolution_weight as formula
from napari_ddm.models.deconvolution_misfit import measured_misfit
from napari_ddm.tiling.geometry import Geometry

_SEED, _MOST_DOUBLINGS = 1, 5
_WRONG = (1.33, {}), (1.2, {}), (1.4, {"depth": 8}), (1.4, {"coma": 0.08})
_NOISE_ALONE = {"_FOR_SPOTS": math.inf, "_FOR_MISFIT": 0}


def stacks(psf: np.ndarray, small: bool) -> Iterator[Stack]:
    """Each kind of specimen under a PSF, dim and bright."""
    shape = (
        ((6, 40, 40) if small else (24, 72, 72)) if psf.ndim == 3 else (64 if small else 256,) * 2
    )
    for kind in KINDS[:1] if small else KINDS:
        view = blurred_view(kind, shape, psf, _SEED)
        yield from (recorded(view, photons) for photons in ((300,) if small else (100, 3000)))


def solved(
    stack: Stack, model: ddm.Deconvolution, spacing: tuple, steps: int | None = None, **constants
) -> ddm.Result:
    """A run with other values for some of the constants."""
    with mock.patch.dict(vars(formula), constants):
        return ddm.solve(stack.image, model, spacing=spacing, max_iter=steps)


def best_weight(stack: Stack, psf: np.ndarray, spacing: tuple, **fields) -> tuple[float, float]:
    """The weight that comes nearest the truth, and the one that the formula for the noise gives."""

    @functools.cache
    def trial(doublings: int) -> tuple[float, float]:
        model = ddm.Deconvolution(psf, strength=2.0**doublings, **fields)
        result = solved(stack, model, spacing, **_NOISE_ALONE)
        return fitted_psnr(result.image, stack.truth), result.model.weight

    at = 0
    while abs(at) < _MOST_DOUBLINGS and (step := max((0, -1, 1), key=lambda s: trial(at + s)[0])):
        at += step
    low, middle, high = (trial(at + step)[0] for step in (-1, 0, 1))
    peak = np.clip((high - low) / (2 * max(2 * middle - low - high, 1e-9)), -1, 1)
    return trial(at)[1] * 2**peak, trial(0)[1]


def noise(small: bool) -> None:
    """Least squares on the logarithms of the best weights."""
    rows, targets, bare = [], [], {"_MULTIPLE": {2: 1, 3: 1}, **_NOISE_ALONE}
    for name in ["one plane"] if small else OPTICS:
        make, spacing = OPTICS[name]
        for stack in stacks(psf := make(spacing), small):
            # With one power at a time, the formula gives each of its factors.
            model, powers = ddm.Deconvolution(psf), np.eye(5)[:, 1:]
            runs = (solved(stack, model, spacing, 1, _POWERS=each, **bare) for each in powers)
            base, *logs = np.log([each.model.weight for each in runs])
            rows.append([psf.ndim == 2, psf.ndim == 3, *(logs - base)])
            targets.append(np.log(best_weight(stack, psf, spacing)[0]) - base)
    rows, targets = np.array(rows), np.array(targets)
    found = np.linalg.lstsq(rows, targets, rcond=None)[0]
    used = [*np.log([*formula._MULTIPLE.values()]), *formula._POWERS]
    for label, values in ("refitted", found), ("in use", used):
        error = np.exp(np.sqrt(np.mean((rows @ values - targets) ** 2)))
        constants = f"_MULTIPLE {np.exp(values[:2]).round(2)}, _POWERS {np.round(values[2:], 2)}"
        print(f"{constants}, {label}: off the best by a factor of {error:.2f} (RMS)")


def gradient(small: bool) -> None:
    make, spacing = OPTICS["one plane"]
    psf = make(spacing)
    pairs = [best_weight(each, psf, spacing, regularizer="tv") for each in stacks(psf, small)]
    factor = np.exp(np.mean([np.log(best / own) for best, own in pairs]))
    print(f"_FOR_GRADIENT {formula._FOR_GRADIENT * factor:.2g}; in use {formula._FOR_GRADIENT:g}")


def spots(small: bool) -> None:
    """The light that a few dim spots lose, on a dark and on a bright background."""
    psf, specimen = ddm.psf.gaussian((1.2, 1.2)), np.zeros((64 if small else 512,) * 2)
    specimen[16::32, 16::32] = 300
    light = signal.fftconvolve(specimen, psf, "same").clip(0)
    for value in formula._FOR_SPOTS * np.array([0.5, 1, 2, 4, np.inf]):
        lost = []
        for background in 0, 30:
            stack = recorded(Stack(light + background, specimen), 1)
            image = solved(stack, ddm.Deconvolution(psf), (1, 1), _FOR_SPOTS=value).image / GAIN
            spot = image.reshape(len(image) // 32, 32, -1, 32).mean(axis=(0, 2))
            lost.append(f"{1 - np.sum(spot[12:21, 12:21] - np.median(spot)) / 300:.1%}")
        print(f"_FOR_SPOTS {value:g}: they lose {' and '.join(lost)}")


def misfit(small: bool) -> None:
    """The most misfit with the true PSF, and the mean PSNR with wrong ones."""
    planes = 27 if small else 63
    stated, shares = ddm.psf.widefield(*OIL, SPACING, planes=planes), []
    for image, _ in stacks(pupil_psf(*OIL, SPACING, planes + 6), small):
        geometry = Geometry(image.shape, SPACING)
        shares.append(
            measured_misfit(stated, geometry, lambda edges, f=image: f[*map(slice, edges)])
        )
    print(f"_TRUE_MISFIT {max(shares):.4f}; in use {formula._TRUE_MISFIT:g}")
    wrong = [pupil_psf(na, *OIL[1:], SPACING, planes + 6, **more) for na, more in _WRONG]
    cases = [stack for psf in (wrong[:1] if small else wrong) for stack in stacks(psf, small)]
    for value in formula._FOR_MISFIT * np.array([0, 1 / 3, 1, 3]):
        runs = (
            solved(each, ddm.Deconvolution(stated), SPACING, _FOR_MISFIT=value) for each in cases
        )
        scores = [fitted_psnr(run.image, each.truth) for run, each in zip(runs, cases, strict=True)]
        by_kind = np.reshape(scores, (1, 1, 1) if small else (len(wrong), len(KINDS), -1)).mean(
            (0, 2)
        )
        print(f"_FOR_MISFIT {value:.3g}: {np.mean(scores):.2f} dB; by kind {by_kind.round(2)}")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (noise, gradient, spots, misfit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(parts)}.")
    parser.add_argument("--small", action="store_true")
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in flags.parts or parts:
        parts[name](flags.small)
