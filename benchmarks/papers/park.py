"""Reruns Table 1 of Park's paper, and plots energy against work for several η into park.png."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import metrics, util

import napari_ddm as ddm
from benchmarks.energies import total_variation
from benchmarks.papers.common import Options, tile_for
from napari_ddm.methods import AugmentedLagrangian


@dataclass
class Experiment:
    name: str
    f: np.ndarray
    model: ddm.ChanVese | ddm.TVL1 | ddm.HessianL1
    etas: tuple[float, float, float]  # the paper's is the middle one
    steps: int
    norm_squared: int
    tolerance: float
    constant: float = 0.0  # what our energy has and the paper's has not
    energy_of_f: float = 0.0

    def updates(self, count: int, eta: float, rounds: int = 500) -> Iterator[ddm.Result]:
        method = AugmentedLagrangian(eta, self.steps, as_published=True)
        options = {"tile": tile_for(self.f, (count, count)), "max_iter": rounds * self.steps}
        return ddm.iterate(self.f, self.model, method=method, tol=0, **options)

    def until_settled(self, count: int) -> ddm.Result:
        """The paper's stopping rule (4.5)."""
        image, energy = np.zeros_like(self.f), math.inf
        for update in self.updates(count, self.etas[1]):
            moved = np.linalg.norm(update.image - image) / np.linalg.norm(self.f)
            if max(abs((update.energy - energy) / self.energy_of_f), moved) < self.tolerance:
                break
            image, energy = update.image, update.energy
        return update


def hessian_norms(u: np.ndarray) -> float:
    forward = [np.diff(u, axis=a, append=u.take([-1], a)) for a in (0, 1)]
    parts = [np.diff(g, axis=b, prepend=g.take([0], b)) for g in forward for b in (0, 1)]
    return np.sqrt(np.square(parts, dtype=float).sum(axis=0)).sum()


def experiments(clean: np.ndarray) -> list[Experiment]:
    dark, bright = ((clean.astype(float) - mean) ** 2 for mean in (0.1, 0.6))
    segmenting = Experiment(
        "Chan-Vese", clean, ddm.ChanVese(0.1, (0.1, 0.6)), (0.1, 1, 10), 10, 8, 1e-4
    )
    segmenting.constant = dark.sum()
    segmenting.energy_of_f = np.sum(clean * (bright - dark)) + 0.1 * total_variation(clean)

    width = 2 * max(len(clean) // 128, 1) + 1  # 33 at full size
    f = ndimage.uniform_filter(clean, width)
    deblurring = Experiment(
        "TV-L1", f, ddm.TVL1(0.1, np.ones((width, width))), (1, 10, 100), 50, 9, 1e-3
    )
    misfit = np.abs(ndimage.uniform_filter(f, width) - f).sum(dtype=float)
    deblurring.energy_of_f = misfit + 0.1 * total_variation(f)

    # A one-pixel PSF gives the data term a dual of its own, as in the paper's Algorithm 4.
    f = util.random_noise(clean, "s&p", amount=0.2, rng=0)
    denoising = Experiment(
        "Hessian-L1", f, ddm.HessianL1(1, np.ones((1, 1))), (2, 20, 200), 50, 65, 1e-3
    )
    denoising.energy_of_f = hessian_norms(f)
    return [segmenting, deblurring, denoising]


def main(
    clean: np.ndarray, subdomains: list[int], plotted: int, reference_steps: int, plotted_steps: int
) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for each, panel in zip(experiments(clean), panels, strict=True):
        segments = isinstance(each.model, ddm.ChanVese)
        model = ddm.HessianL1(1) if each.name == "Hessian-L1" else each.model
        best = ddm.solve(each.f, model, tol=0, max_iter=reference_steps)

        def excess(energy, each=each, best=best):
            return (energy - best.energy) / abs(best.energy - each.constant)

        def quality(result, segments=segments, best=best):
            if segments:
                return f"{np.mean(result.labels != best.labels):.4%} of labels differ"
            return f"{metrics.peak_signal_noise_ratio(clean, result.image, data_range=1):.2f} dB"

        corrupted = (
            "" if segments else f", from {-10 * np.log10(np.mean((each.f - clean) ** 2)):.2f} dB"
        )
        print(f"{each.name}{corrupted}; overlap after {reference_steps} steps: {quality(best)}")
        for count in subdomains:
            result = each.until_settled(count)
            print(
                f"  {count}×{count}: {len(result.history)} iterations, {quality(result)}, "
                f"excess energy {excess(result.energy):.1e}",
                flush=True,
            )
        most = plotted_steps * each.steps // 50
        curves = {
            f"η = {eta:g}": each.updates(plotted, eta, most // each.steps) for eta in each.etas
        }
        curves["defaults"] = ddm.iterate(
            each.f,
            model,
            method="augmented-lagrangian",
            tile=tile_for(clean, (plotted, plotted)),
            tol=0,
            max_iter=most,
        )
        points = {name: [(u.iterations, u.energy) for u in run] for name, run in curves.items()}
        points["overlap"] = [record[:2] for record in best.history if record.iterations <= most]
        for name, curve in points.items():
            steps, energies = np.transpose(curve)
            panel.semilogy(steps, np.maximum(excess(energies), 1e-7), label=name)
        panel.set(
            title=f"{each.name}, {plotted}×{plotted}",
            xlabel="local steps",
            ylabel="relative excess energy",
        )
        panel.legend()
    figure.savefig("park.png", dpi=90)


if __name__ == "__main__":
    chosen = Options.parse(__doc__)
    [picture] = chosen.pictures(("camera", (2048, 2048))).values()
    picture = (picture / picture.max()).astype(np.float32)
    if chosen.small:
        main(picture, [2], plotted=2, reference_steps=1000, plotted_steps=300)
    else:
        main(picture, [2, 4, 8, 16], plotted=8, reference_steps=4000, plotted_steps=1000)
