"""ROF beside scikit-image: time to the same energy, and peak memory.

Run `python -m benchmarks.rof`, which takes some minutes, or add `--small` for a quick look.
"""

import argparse

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import napari_ddm as ddm
from benchmarks.common import fewest_steps, noisy_image, peak_bytes_a_pixel, race, total_variation

WEIGHT, EXCESS = 0.1, 1e-3


def energy(u: np.ndarray, f: np.ndarray) -> float:
    return 0.5 * np.sum((u.astype(np.float64) - f) ** 2) + WEIGHT * total_variation(u)


def ours(f: np.ndarray) -> ddm.Result:
    return ddm.solve(f, ddm.ROF(WEIGHT), tol=EXCESS)


def theirs(f: np.ndarray, steps: int = 3) -> np.ndarray:
    return denoise_tv_chambolle(f, WEIGHT, eps=0, max_num_iter=steps)


def compare(shape: tuple[int, ...]) -> None:
    f = noisy_image(shape)
    minimum = energy(ddm.solve(f, ddm.ROF(WEIGHT), tol=1e-6, dtype=np.float64).image, f)
    result = ours(f)
    excess = energy(result.image, f) / minimum - 1
    assert excess <= EXCESS
    steps = fewest_steps(lambda n: energy(theirs(f, n), f) / minimum - 1 <= EXCESS, start=128)
    print("×".join(map(str, shape)))
    print(f"  steps: {result.iterations} (true excess {excess:.1e}); scikit-image {steps}")
    print(f"  time: {race(lambda: ours(f), lambda: theirs(f, steps))}")
    print(
        f"  peak bytes a pixel beyond the input: {peak_bytes_a_pixel(ours, f):.1f}; "
        f"scikit-image {peak_bytes_a_pixel(theirs, f):.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    for shape in [(128, 128), (16, 48, 48)] if small else [(2048, 2048), (64, 192, 192)]:
        compare(shape)
