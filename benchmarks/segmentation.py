"""How well `ChanVese`, scikit-image's `chan_vese` and Otsu's threshold find nuclei.

Run `python -m benchmarks.segmentation` for simulated ones, or add `--dice IMAGE LABELS`. The three
minimise different things, so they are not timed; `compare` times `ChanVese` on equal work.
"""

import argparse

import numpy as np
from skimage import filters, io, segmentation

import napari_ddm as ddm
from benchmarks.specimens import nuclei


def score(image: np.ndarray, truth: np.ndarray) -> None:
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
    parser.add_argument("--dice", nargs=2, metavar=("IMAGE", "LABELS"), help="score your own image")
    arguments = parser.parse_args()
    if arguments.dice:
        score(io.imread(arguments.dice[0]), io.imread(arguments.dice[1]) > 0)
    else:
        edge = 128 if arguments.small else 512
        clean = nuclei((edge, edge), edge // 10)
        score(np.random.default_rng(0).normal(clean, 0.1), clean > 0.2)
