"""TV-L1 beside OpenCV, segmentation beside scikit-image, and the cost of a step.

Run `python -m benchmarks.models`, which takes some minutes, or add `--small` for a quick look.
"""

import argparse
import functools
import statistics

import cv2
import numpy as np
from skimage import filters, io, segmentation, util

import napari_ddm as ddm
from benchmarks.common import clean_image, fewest_steps, noisy_image, race, total_variation


def tv_l1(size: int, weight: float = 0.8) -> None:
    """OpenCV takes and gives uint8, so our result is rounded too before it is judged."""
    f = util.img_as_ubyte(util.random_noise(clean_image((size, size)), "s&p", amount=0.2, rng=0))

    def energy(u: np.ndarray) -> float:
        u = u.round().astype(np.float64)
        return np.abs(u - f).sum() + weight * total_variation(u)

    def ours(**options: float) -> np.ndarray:
        return ddm.solve(f, ddm.TVL1(weight), **options).image

    def theirs(steps: int) -> np.ndarray:
        result = np.empty_like(f)
        cv2.denoise_TVL1([f], result, 1 / weight, steps)
        return result

    # OpenCV may never get down to our energy, so the target is what it has after 500 steps.
    certified = ddm.solve(f, ddm.TVL1(weight))
    lowest, levelled = energy(certified.image), energy(theirs(500))
    target = 1.001 * max(lowest, levelled)
    steps = fewest_steps(lambda n: energy(theirs(n)) <= target, start=128)
    own = fewest_steps(lambda n: energy(ours(tol=0, max_iter=n)) <= target) + 2
    assert energy(ours(tol=0, max_iter=own)) <= target
    peer = functools.partial(theirs, steps)
    print(f"TV-L1 at {size}×{size}, where OpenCV takes {steps} steps to {target / lowest:.3f} E*:")
    print(f"  to equal energy, {own} steps: {race(lambda: ours(tol=0, max_iter=own), peer)}")
    print(f"  to a proven 1e-3, {certified.iterations} steps: {race(ours, peer)}")


def segment(size: int) -> None:
    f = noisy_image((size, size))
    ours, theirs = (
        (lambda: ddm.solve(f, ddm.ChanVese()).labels),
        (lambda: segmentation.chan_vese(f)),
    )
    print(f"Segmentation at {size}×{size}, both at their defaults: {race(ours, theirs, repeats=2)}")


def dice(image_path: str, labels_path: str) -> None:
    image, truth = io.imread(image_path), io.imread(labels_path) > 0
    theirs = segmentation.chan_vese(image)
    for name, found in {
        "ChanVese": ddm.solve(image, ddm.ChanVese()).labels > 0,
        "scikit-image": theirs if image[theirs].mean() > image[~theirs].mean() else ~theirs,
        "Otsu": image > filters.threshold_otsu(image),
    }.items():
        print(f"Dice of {name}: {2 * (found & truth).sum() / (found.sum() + truth.sum()):.3f}")


def step_costs(shape: tuple[int, ...]) -> None:
    f, random = noisy_image(shape), np.random.default_rng(0)
    wide = (33 if len(shape) == 2 else 9,) * len(shape)
    models = {
        "ROF": ddm.ROF(0.1),
        "TVL1": ddm.TVL1(1),
        "ChanVese": ddm.ChanVese(0.1),
        "HessianL2": ddm.HessianL2(0.1),
        "HessianL1": ddm.HessianL1(1),
        f"TVL1, box {wide}": ddm.TVL1(1, np.ones(wide)),
        f"TVL1, random PSF {wide}": ddm.TVL1(1, random.random(wide)),
    }

    def cost(model: ddm.ROF) -> float:
        first, *_, last = ddm.solve(f, model, tol=0, max_iter=48).history
        return (last.seconds - first.seconds) / (last.iterations - first.iterations)

    runs = [{name: cost(model) for name, model in models.items()} for _ in range(3)]
    print(f"A step at {'×'.join(map(str, shape))}, in ROF steps:")
    for name in list(models)[1:]:
        ratios = sorted(run[name] / run["ROF"] for run in runs)
        print(f"  {name}: {statistics.median(ratios):.1f} ({ratios[0]:.1f} to {ratios[-1]:.1f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--dice", nargs=2, metavar=("IMAGE", "LABELS"), help="score a segmentation")
    arguments = parser.parse_args()
    if arguments.dice:
        dice(*arguments.dice)
    else:
        size = 128 if arguments.small else 2048
        step_costs((size, size))
        step_costs((12, 32, 32) if arguments.small else (64, 192, 192))
        tv_l1(size)
        segment(size)
