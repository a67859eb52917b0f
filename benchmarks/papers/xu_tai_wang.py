"""Reruns Tables 1 to 5 and Figure 10 of Xu, Tai and Wang, with `schwarz` and their baselines."""

import itertools
import time

import numpy as np

import napari_ddm as ddm
from benchmarks.papers import baselines
from benchmarks.papers.common import Options, psnr, rounds, table, until_still
from napari_ddm.methods import Schwarz

WEIGHT = 40
STEPS = 100  # of conjugate gradients, in place of the paper's accurate local solver


def noisy(clean: np.ndarray, variance: float) -> np.ndarray:
    return np.clip(np.random.default_rng(0).normal(clean, 255 * variance**0.5), 0, 255)


def decomposed(f: np.ndarray, beta: float, size: int, overlap: int, *, coarse: bool = False):
    method = Schwarz(overlap, coarse, 4 if coarse else None, STEPS)
    return (update.image for update in rounds(f, ddm.ROF(WEIGHT, beta=beta), method, size))


def compare(title, clean, settings, beta=1e-4, tolerance=1e-4) -> None:
    """Settings are a subdomain's size, its overlap, and whether there is a coarse mesh."""
    f = noisy(clean, 0.04)

    def settle(images) -> tuple[int, str, float]:
        start = time.perf_counter()
        count, image = until_still(images, f, tolerance, 1000)
        return count, psnr(image, clean, 255), time.perf_counter() - start

    def row(size: int, overlap: int, coarse: bool) -> tuple:
        *outcome, seconds = settle(decomposed(f, beta, size, overlap, coarse=coarse))
        return size, overlap, "yes" if coarse else "no", *outcome, f"{seconds / whole_seconds:.0%}"

    next(decomposed(f[:9, :9], beta, 9, 1))  # loads the kernels
    *whole, whole_seconds = settle(baselines.lagged_diffusivity(f, WEIGHT, beta))
    rows = itertools.chain([("whole", "", "", *whole, "100%")], itertools.starmap(row, settings))
    table(title, ("Size", "Overlap", "Coarse mesh", "Iterations", "PSNR", "Time"), rows)


def residuals(name: str, clean: np.ndarray, marks: tuple[int, ...]) -> None:
    f, beta = noisy(clean, 0.02), 1e-6

    def residual(u: np.ndarray) -> float:
        g = baselines.gradient(u)
        return np.linalg.norm(u - f - WEIGHT * baselines.divergence(g / baselines.length(g, beta)))

    def row(label: str, images) -> list[str]:
        counted = enumerate(itertools.islice(images, marks[-1]), 1)
        first, *later = (residual(u) for count, u in counted if count in (1, *marks))
        return [label, *(f"{each / first:.2g}" for each in later)]

    runs = {
        "schwarz": decomposed(f, beta, 32, 4),
        "Chambolle": baselines.chambolle(f, WEIGHT, beta, 1 / 16),
    }
    title = f"Figure 10, the residual beside the first: {name}"
    table(title, ("Iterations", *marks), itertools.starmap(row, runs.items()))


def rerun(name: str, clean: np.ndarray, options: Options) -> None:
    clean = 255 * clean
    sizes = options.few(((16, 4), (32, 4), (64, 4), (128, 4), (8, 2)))
    overlaps = [(32, overlap, False) for overlap in options.few((1, 2, 3, 6, 8))]
    both = [(*each, coarse) for each in sorted(sizes) for coarse in (False, True)]
    compare(f"Tables 1 to 3: {name}", clean, overlaps + both)
    compare(f"Table 4, β = 0.1: {name}", clean, [(32, 4, False), (32, 4, True)], 0.1, 1e-6)
    compare(f"Table 5, β = 1e-12: {name}", clean, [(*each, False) for each in sizes[:4]], 1e-12)
    residuals(name, clean, options.few((10, 30, 100, 300)))


if __name__ == "__main__":
    chosen = Options.parse(__doc__)
    for item in chosen.pictures(("astronaut", (512, 512))).items():
        rerun(*item, chosen)
