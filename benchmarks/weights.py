"""How near the automatic weight comes to the best one, and what choosing it costs.

Run `python -m benchmarks.weights [MODEL ...]`, or add `--small` for a quick look. With
`--pairs FOLDER` it scores real images instead; real_pairs.py says how to name them.
"""

import argparse
import dataclasses
import functools
import itertools
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import optimize

import napari_ddm as ddm
from benchmarks import real_pairs, recordings
from benchmarks.common import noisy_image, seconds
from benchmarks.specimens import collection, psnr
from benchmarks.tables import print_table

MOST_STEPS = 600  # in the search, which would otherwise spend its time on far too large weights
WITH_KINDS = "spots", "filaments", "nuclei", "cells 3D"  # these get each kind of noise too
# By model: the noise levels, as a share of the peak or as photons there, and the dB allowed.
PLANS = {
    "ROF": ((0.03, 0.1, 0.3), 0.5),
    "HessianL2": ((0.03, 0.1, 0.3), 0.5),
    "Poisson": ((2, 20, 200), 0.5),
}


def recorded(name: str, clean: np.ndarray, level: float, random: np.random.Generator) -> tuple:
    """The image, the truth, the model and the options."""
    if name in ("ROF", "HessianL2"):
        return random.normal(clean, level), clean, getattr(ddm, name)(), {}
    photons = level * (clean + 0.02)  # through a camera with a gain and an offset
    return 2.5 * random.poisson(photons) + 100, 2.5 * photons + 100, ddm.Poisson(), {}


def shortfall(f: np.ndarray, truth: np.ndarray, model, options: dict) -> tuple[float, float, float]:
    """The automatic weight's PSNR, the best PSNR, and the best weight over the automatic one."""
    chosen = ddm.solve(f, model, **options)

    @functools.cache
    def loss(doublings: float) -> float:
        other = dataclasses.replace(chosen.model, weight=chosen.model.weight * 2**doublings)
        return -psnr(
            (ddm.solve(f, other, max_iter=MOST_STEPS, **options) if doublings else chosen).image,
            truth,
        )

    stride, best = 1, 0
    while abs(best) < 3 * stride and (
        step := min((0, -stride, stride), key=lambda s: loss(best + s))
    ):
        best += step
    bounds = (best - stride, best + stride)
    found = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.15 * stride})
    best = min((best, found.x), key=loss)
    return -loss(0), -loss(best), 2**best


def judge(name: str, images: dict[str, np.ndarray], fields: dict) -> list[str]:
    (levels, allowed), random, losses = PLANS[name], np.random.default_rng(1), []
    print(f"{name}: dB short of the best (its PSNR; best ÷ chosen weight) at noise {levels}")
    for label, clean in images.items():
        cells = []
        for level in levels:
            f, truth, model, options = recorded(name, clean, level, random)
            ours, best, ratio = shortfall(f, truth, dataclasses.replace(model, **fields), options)
            losses.append(best - ours)
            cells.append(f"{best - ours:5.2f} ({best:4.1f}; {ratio:5.2f})")
        print(f"  {label:14}", *cells, flush=True)
    within = sum(loss <= allowed for loss in losses)
    spread = statistics.median(losses), max(losses)
    return [f"{within} of {len(losses)}", *(f"{each:.2f} dB" for each in spread)]


def worst_losses(name: str, images: list[np.ndarray]) -> Iterator[str]:
    """In dB, for each kind of noise."""
    for record in recordings.KINDS.values():
        pairs = (record(clean, np.random.default_rng(1)) for clean in images)
        scores = (shortfall(*pair, getattr(ddm, name)(), {}) for pair in pairs)
        yield f"{max(best - ours for ours, best, _ in scores):.2f}"


def judge_pairs(names: list[str], folder: Path) -> None:
    if not (found := list(real_pairs.pairs(folder))):
        raise SystemExit(f"{folder} has no files named NAME_noisy and NAME_ref, and no movie.")
    changes = {
        "As recorded": np.asarray,
        "Rotated by 30°": recordings.rotated,
        "Enlarged 1.5 times": recordings.enlarged,
    }
    table = []
    for how, change in changes.items():
        print(
            f"PSNR {how}: raw, best blur, best NL-means; {', '.join(names)} (dB short of its best)"
        )
        rows = []
        for label, *pair in found:
            f, truth = map(change, pair)
            row = [
                psnr(f, truth),
                real_pairs.best_blur(f, truth),
                real_pairs.best_nl_means(f, truth),
            ]
            for name in names:
                ours, best, _ = shortfall(f, truth, getattr(ddm, name)(), {"axes": "TYX"})
                row += [ours, best - ours]
            rows.append(row)
            _print_row(label, row)
        means, worst = np.mean(rows, axis=0), np.max(rows, axis=0)
        table.append([how, *(f"{score:.1f}" for score in means[:3])])
        for at in range(3, len(means), 2):
            table[-1] += [f"{means[at]:.1f}", f"{means[at + 1]:.2f}, {worst[at + 1]:.2f}"]
    header = ["Mean PSNR in dB", "Raw", "Best Gaussian blur", "Best NL-means"]
    header += [cell for name in names for cell in (f"`{name}()`", "Its loss: mean, worst")]
    print_table("real pairs", header, table)
    for (label, f, truth), name in itertools.product(found, names):
        if len(f) > 1:
            model, steps = getattr(ddm, name)(), (None, "auto")
            apart, joined = (ddm.solve(f, model, axes="TYX", time_step=s).image for s in steps)
            gain = psnr(joined, truth) - psnr(apart, truth)
            print(f"{label}, {name}: an automatic time step gains {gain:.2f} dB")


def _print_row(label: str, row) -> None:
    ours = (f"{score:5.1f} ({loss:.2f})" for score, loss in np.reshape(row[3:], (-1, 2)))
    print(f"  {label:24}", *(f"{score:5.1f}" for score in row[:3]), *ours, flush=True)


def cost(name: str, edge: int) -> str:
    clean = noisy_image((edge, edge), noise=0)
    f, _, model, options = recorded(name, clean, PLANS[name][0][1], np.random.default_rng(1))
    filled = ddm.solve(f, model, max_iter=1, **options).model

    def timed(model, steps: int | None) -> float:
        return seconds(lambda: ddm.solve(f, model, max_iter=steps, **options))

    choosing = statistics.median(timed(model, 1) - timed(filled, 1) for _ in range(3))
    return f"{choosing / timed(filled, None):.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL")
    parser.add_argument("--pairs", type=Path, metavar="FOLDER")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--regularizer", choices=("tv", "hessian"))
    parser.add_argument("--seed", type=int, default=0, help="for the simulated specimens")
    given = parser.parse_args()
    if given.pairs:
        judge_pairs(given.models or ["HessianL2", "ROF"], given.pairs)
        raise SystemExit
    specimens, shown = collection(48 if given.small else 512, given.seed), WITH_KINDS
    if given.small:
        specimens, shown = {"spots": specimens["spots"]}, ["spots"]
    changes, rows, kinds = {"regularizer": given.regularizer} if given.regularizer else {}, [], []
    for each in given.models or PLANS:
        if not changes:
            share = cost(each, 64 if given.small else 4096)
            print(f"{each}: of the time for solving, choosing takes {share}")
        rows.append([f"`{each}`", *judge(each, specimens, changes)])
        if each in ("ROF", "HessianL2"):
            kinds.append([f"`{each}`", *worst_losses(each, [specimens[name] for name in shown])])
    header = ["Model", "Cases within 0.5 dB", "Median loss", "Worst loss"]
    print_table("weights", header, rows)
    print_table("kinds of noise", ["Worst loss in dB", *recordings.KINDS], kinds)
