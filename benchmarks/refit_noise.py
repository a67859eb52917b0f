"""Refits the constants of the noise's estimate, and of the search for a denoising weight.

Run `python -m benchmarks.refit_noise --pairs FOLDER`, which takes half an hour. Each
constant is tried lower and higher, in turn, on the real pairs that are not set aside, on their
specimens with simulated noise, and on textures. Changes that lower the cost are printed.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage import data

from benchmarks import noise_cases, recordings
from benchmarks.noise_cases import BAD, Case
from napari_ddm.estimation import noise_estimate, spectrum
from napari_ddm.solver.tuning import trials, weight_search

_CONSTANTS = {
    spectrum: "_STEEPER _LEAST_FALL _RISE _MOST_RISE _QUIET_STRUCTURE _TEXTURED _UNEVEN _SPECIMEN",
    noise_estimate: "_STRUCTURED _EXCESS",
    trials: "_STEPS_POWER _HEAVY",
    weight_search: "_GUARD_BIAS _REGRET _UNPREDICTABLE",
}
_STEP = 1.25  # by which a constant is divided and multiplied
_LEAST_GAIN = 0.01  # dB; less would follow single images
_FOR_A_WARNING = 0.5  # dB that a needless warning counts as, and a missing one twice that


def _cost(case: Case) -> float:
    """A case's loss in dB. A loss that the run warned of counts up to `BAD`."""
    loss, warned = case.judged()
    if loss <= BAD:
        return loss + _FOR_A_WARNING * warned
    return BAD if warned else loss + 2 * _FOR_A_WARNING


def _textures() -> Iterator[Case]:
    random = np.random.default_rng(0)
    for name in "camera", "brick", "grass", "gravel", "text", "page", "coins":
        truth = getattr(data, name)()[None, :256, :256].astype(float)
        yield from (Case(random.normal(truth, noise), truth) for noise in (3, 15))
    for width in 0.8, 1.3:
        dots = ndimage.gaussian_filter(1.0 * (random.random((256, 256)) < 0.03), width)[None]
        yield Case(random.poisson(truth := 50 + 1000 * dots / dots.max()), truth)


def _cases(pairs: noise_cases.Pairs) -> Iterator[Case]:
    yield from noise_cases.copies_of(pairs)
    middles = [
        (name, f, truth[:, 128:-128, 128:-128] if min(f.shape[1:]) > 384 else truth)
        for name, f, truth in pairs
    ]
    for detector in recordings.DETECTORS:
        for photons in noise_cases.PHOTONS:
            yield from noise_cases.recorded(middles, detector, photons)
    for light in noise_cases.specimens_of(middles):
        for kind in "scan lines", "JPEG", "enlarged":
            yield Case(*recordings.KINDS[kind](light, np.random.default_rng(0)))
    yield from _textures()


def main() -> None:
    pairs, _, small = noise_cases.read_pairs(__doc__)
    cases = list(_cases(pairs))[: 2 if small else None]
    print(f"Now: {(best := np.mean([*map(_cost, cases)])):.3f} dB on {len(cases)}", flush=True)
    for module, names in _CONSTANTS.items():
        for name in names.split():
            kept = start = getattr(module, name)
            for value in start / _STEP, start * _STEP:
                setattr(module, name, value)
                if (cost := np.mean([*map(_cost, cases)])) < best - _LEAST_GAIN:
                    best, kept = cost, value
                    print(f"{name}: {start} to {value:.2g} gives {cost:.3f} dB", flush=True)
            setattr(module, name, kept)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
