"""Reruns Tables 1 to 3 of Lee, Park and Park, and draws their Figure 5 into lee-park-park.png."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np

import napari_ddm as ddm
from benchmarks.papers.common import Options, psnr, rounds, table, tile_for, watched
from napari_ddm.methods import Schur, Tearing

MODEL = ddm.ROF(1 / 10, isotropic=False)
ALGORITHM_1 = Schur(20_000, restart=False, local_tol=1e-5, as_published=True)
ALGORITHM_2 = Tearing(0.02 / MODEL.weight, 20_000, local_tol=1e-5, as_published=True)


def noisy(clean: np.ndarray) -> np.ndarray:
    """The paper says variance 0.05, but only this noise gives its 19.1 dB."""
    return np.clip(np.random.default_rng(0).normal(clean + 0.05, 0.1), 0, 1)


def most_inner(f: np.ndarray, method: Schur | Tearing) -> int:
    exact = dataclasses.replace(method, local_tol=1e-8)
    with watched() as watch:
        list(itertools.islice(rounds(f, MODEL, exact, tile_for(f, (4, 4))), 5))
    return watch.most_steps


def settle(f: np.ndarray, clean: np.ndarray, method: Schur | Tearing, count: int) -> tuple:
    """The paper's rule (5.4)."""
    next(rounds(f[:9, :9], MODEL, method, 5))  # loads the kernels
    energy, updates = np.inf, rounds(f, MODEL, method, tile_for(f, (count, count)))
    with watched() as watch:
        for update in updates:
            if count == 1 or abs(update.energy - energy) < 1e-3 * update.energy:
                break
            energy = update.energy
    counts = len(update.history), watch.most_steps
    seconds = f"{watch.virtual:.2g}", f"{watch.measured:.2g}"
    return f"{count}×{count}", psnr(update.image, clean), *counts, *seconds


def rerun(name: str, clean: np.ndarray, options: Options) -> None:
    f = noisy(clean)
    if f.size <= 2**20:
        inner = [most_inner(f, method) for method in (ALGORITHM_1, ALGORITHM_2)]
        table(f"Table 1: {name}", ("schur", "tearing"), [inner])
    header = ("Subdomains", "PSNR", "Outer", "Most inner", "Virtual seconds", "Measured")
    for title, method, counts in (
        ("Table 2, schur", ALGORITHM_1, (1, 2, 4, 8, 16)),
        ("Table 3, tearing", ALGORITHM_2, (2, 4, 8, 16)),
    ):
        rows = (settle(f, clean, method, count) for count in options.few(counts))
        table(f"{title}: {name}, from {psnr(f, clean)} dB", header, rows)


def decay(name: str, clean: np.ndarray, outer: int) -> None:
    """Local problems go on from their last solution, which is far cheaper than from zero."""
    f, (figure, panel) = noisy(clean), plt.subplots(figsize=(6, 4), layout="constrained")
    best = ddm.solve(f, MODEL, tol=0, max_iter=100 * outer, dtype=float)
    least = best.energy * (1 - best.gap)
    methods = {"schur": Schur(400, restart=False), "tearing": Tearing(ALGORITHM_2.sigma, 100)}
    for label, method in methods.items():
        updates = itertools.islice(rounds(f, MODEL, method, tile_for(f, (4, 4))), outer)
        excess = [update.energy / least - 1 for update in updates]
        panel.loglog(range(1, outer + 1), excess, label=label)
        print(f"Figure 5, {label}: an excess of {excess[-1]:.1e} after {outer} iterations")
    panel.set(title=f"{name}, 4×4", xlabel="outer iterations", ylabel="relative excess energy")
    panel.legend()
    figure.savefig("lee-park-park.png", dpi=90)


if __name__ == "__main__":
    chosen = Options.parse(__doc__)
    for item in chosen.pictures(("camera", (512, 512)), ("coffee", (2048, 3072))).items():
        rerun(*item, chosen)
    for item in chosen.pictures(("camera", (256, 256))).items():
        decay(*item, outer=10 if chosen.small else 1000)
