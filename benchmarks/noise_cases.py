"""The automatic weight on copies of real pairs, and on real specimens with a detector's noise.

Run `python -m benchmarks.noise_cases --pairs FOLDER`; real_pairs.py says how to name the files.
"""

import argparse
import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import interpolate

import napari_ddm as ddm
from benchmarks import real_pairs, recordings
from benchmarks.specimens import psnr
from benchmarks.tables import print_table

SET_ASIDE = "fmd_fish", "giga_mito", "sima"  # no rule or constant was chosen on these pairs
PHOTONS = 0.5, 3, 20, 200  # in a pixel at the specimen's 99th percentile
BAD = 1.0  # dB of loss, from which on a run should have warned
_STRIDE, _MOST_STEPS = 2 ** (2 / 3), 400  # between the weights that are tried, and of their runs

Pairs = list[tuple[str, np.ndarray, np.ndarray]]


@dataclass
class Case:
    """Frames of one channel, their truth, and the model that denoises them."""

    image: np.ndarray
    truth: np.ndarray
    model: type = ddm.HessianL2

    def judged(self) -> tuple[float, bool]:
        """The dB that the automatic weight loses against the best one, and whether it warned."""
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            weight = ddm.solve(self.image, self.model(), axes="TYX", max_iter=1).model.weight
        logs, scores = self._curve
        return scores.max() - np.interp(np.log(weight), logs, scores), bool(said)

    def psnr(self, weight: float | None) -> float:
        solved = ddm.solve(self.image, self.model(weight), axes="TYX", max_iter=_MOST_STEPS)
        return psnr(solved.image, self.truth)

    @functools.cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Logarithms of weights around the best one, and their PSNR."""
        noise, best = float(np.std(self.image - self.truth)), 0
        score = functools.cache(lambda nth: self.psnr(noise * _STRIDE**nth))
        while abs(best) < 9 and (better := max(best, best - 1, best + 1, key=score)) != best:
            best = better
        tried = [best + each for each in (-7, -4, -2, -1, 0, 1, 2, 4)]
        curve = interpolate.Akima1DInterpolator(tried, [*map(score, tried)])
        between = np.linspace(tried[0], tried[-1], 200)
        return np.log(noise * _STRIDE**between), curve(between)


def read_pairs(description: str) -> tuple[Pairs, Pairs, bool]:
    """The command line's pairs that were fitted on and those set aside; and its `--small`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--pairs", type=Path, metavar="FOLDER", required=True)
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    if not (found := list(real_pairs.pairs(given.pairs))):
        raise SystemExit(f"{given.pairs} has no files named NAME_noisy and NAME_ref, and no movie.")
    fitted, aside = ([p for p in found if p[0].startswith(SET_ASIDE) == n] for n in (False, True))
    return fitted, aside, given.small


def copies_of(pairs: Pairs, model: type = ddm.HessianL2) -> Iterator[Case]:
    for _, *pair in pairs:
        images, truths = (real_pairs.copies(each).values() for each in pair)
        yield from (Case(*each, model) for each in zip(images, truths, strict=True))


def specimens_of(pairs: Pairs) -> Iterator[np.ndarray]:
    """The references' first frames, with 0 as their darkness and 1 as their 99th percentile."""
    for _, _, reference in pairs:
        light = np.maximum(reference[:1] - np.quantile(reference, 0.001), 0).astype(float)
        yield light / np.quantile(light, 0.99)


def recorded(pairs: Pairs, detector: str, photons: float) -> Iterator[Case]:
    for seed, light in enumerate(specimens_of(pairs)):
        yield Case(*recordings.DETECTORS[detector](photons * light, np.random.default_rng(seed)))


def _losses(cases: Iterator[Case]) -> list[str]:
    losses, warned = map(np.array, zip(*(each.judged() for each in cases), strict=True))
    is_good = losses <= BAD
    return [
        str(len(losses)),
        f"{losses.mean():.2f}",
        f"{losses.max():.2f}",
        str(np.sum(~is_good & ~warned)),
        f"{np.sum(is_good & warned)} of {np.sum(is_good)}",
    ]


def _over_the_best_blur(cases: Iterator[Case]) -> str:
    gains = [each.psnr(None) - real_pairs.best_blur(each.image, each.truth) for each in cases]
    return f"{np.mean(gains):+.2f}, {min(gains):+.2f}"


def main() -> None:
    fitted, aside, small = read_pairs(__doc__)
    groups = [each for each in (("Fitted on", fitted), ("Set aside", aside)) if each[1]]
    rows = [
        [name, f"`{model.__name__}()`", *_losses(copies_of(pairs, model))]
        for name, pairs in groups
        for model in (ddm.HessianL2, ddm.ROF)
    ]
    header = "Pairs", "Model", "Cases", "Mean loss in dB", "Worst"
    header += "Above 1 dB with no warning", "Warnings on the rest"
    print_table("copies of real pairs", header, rows)
    levels = PHOTONS[:1] if small else PHOTONS
    rows = [
        [name, detector, *(_over_the_best_blur(recorded(pairs, detector, n)) for n in levels)]
        for name, pairs in groups
        for detector in recordings.DETECTORS
    ]
    print_table("detectors", ["Specimens", "Detector", *(f"{n} photons" for n in levels)], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
