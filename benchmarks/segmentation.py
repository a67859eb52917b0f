"""Segmentation beside scikit-image's, which minimises another energy.

Run `python -m benchmarks.segmentation`, or add `--small` for a quick look.
"""

import argparse

from skimage import filters, io, segmentation

import napari_ddm as ddm
from benchmarks.common import noisy_image, race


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--dice", nargs=2, metavar=("IMAGE", "LABELS"), help="score a segmentation")
    arguments = parser.parse_args()
    if arguments.dice:
        dice(*arguments.dice)
    else:
        segment(128 if arguments.small else 2048)
