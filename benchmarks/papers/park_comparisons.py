"""Park's times for each number of subdomains, and his comparisons, drawn into park-peers.png."""

import itertools
from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import napari_ddm as ddm
from benchmarks.energies import derivative
from benchmarks.papers.baselines import chambolle_pock
from benchmarks.papers.common import Options, rounds, table, tile_for, watched
from benchmarks.papers.park import Experiment, experiments
from napari_ddm.methods import InterfaceMultipliers


def whole_image(each: Experiment) -> Iterator[tuple[int, float]]:
    """Steps and energies of Chambolle and Pock's method, in NumPy, with Park's step sizes."""
    f, weight = each.f, each.model.weight
    matrix = derivative(f.shape, 2 if isinstance(each.model, ddm.HessianL1) else 1)
    matrix = matrix.astype(np.float32).tocsr()
    transposed = matrix.T.tocsr()

    def differences(u):
        return (matrix @ u.ravel()).reshape(-1, *f.shape)

    def into_ball(p, _):
        return p / np.maximum(np.linalg.norm(p, axis=0), 1)

    terms = [(differences, lambda p: (transposed @ p.ravel()).reshape(f.shape), into_ball)]
    if isinstance(each.model, ddm.ChanVese):
        dark, bright = ((f - mean) ** 2 for mean in each.model.means)
        tau = each.norm_squared**-0.5

        def misfit(u):
            return u * bright + (1 - u) * dark

        def prox(u, step):
            return np.clip(u - step / weight * (bright - dark), 0, 1)
    else:
        tau = 0.02

        def blur(u):  # which is its own adjoint
            return ndimage.uniform_filter(u, len(each.model.psf))

        def misfit(u):
            return np.abs(blur(u) - f)

        def prox(u, _):
            return u

        terms.append((blur, blur, lambda q, step: np.clip(q - step * f, -1 / weight, 1 / weight)))
    for step, u in enumerate(
        chambolle_pock(terms, prox, f.shape, tau, 1 / (tau * each.norm_squared)), 1
    ):
        if step % 10 == 0:
            penalty = np.linalg.norm(differences(u), axis=0).sum(dtype=float)
            yield step, misfit(u).sum(dtype=float) + weight * penalty


def compare(all_three: list[Experiment], count: int, most_steps: int) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for each, panel in zip(all_three, panels, strict=True):
        model = ddm.HessianL1(1) if isinstance(each.model, ddm.HessianL1) else each.model
        most, tile = most_steps * each.steps // 50, tile_for(each.f, (count, count))
        best = ddm.solve(each.f, model, tol=0, max_iter=4 * most_steps)
        runs = {"augmented-lagrangian": each.updates(count, each.etas[1])}
        if isinstance(model, ddm.ChanVese):
            method = InterfaceMultipliers(as_published=True, from_zero=True)
            runs["interface-multipliers"] = rounds(each.f, model, method, tile, np.float32)
        curves = {name: ((u.iterations, u.energy) for u in run) for name, run in runs.items()}
        curves["Chambolle-Pock, his steps"] = whole_image(each)
        curves["overlap"] = (record[:2] for record in best.history)
        for name, curve in curves.items():
            points = itertools.takewhile(lambda point, most=most: point[0] <= most, curve)
            steps, energies = np.transpose(list(points))
            excess = (energies - best.energy) / abs(best.energy - each.constant)
            panel.semilogy(steps, np.maximum(excess, 1e-7), label=name)
            print(f"{each.name}, {name}: an excess of {excess[-1]:.1e} after {steps[-1]:g} steps")
        panel.set(title=each.name, xlabel="local steps", ylabel="relative excess energy")
        panel.legend()
    figure.savefig("park-peers.png", dpi=90)


def times(all_three: list[Experiment], counts: tuple[int, ...]) -> None:
    def seconds(each: Experiment, count: int) -> str:
        next(each.updates(count, each.etas[1]))  # loads the kernels
        with watched() as watch:
            each.until_settled(count)
        return f"{watch.virtual:.2g}, {watch.measured:.2g}"

    rows = ([f"{n}×{n}", *(seconds(each, n) for each in all_three)] for n in counts)
    header = ("Subdomains", *(each.name for each in all_three))
    table("Table 1, virtual and measured seconds", header, rows)


if __name__ == "__main__":
    chosen = Options.parse(__doc__)
    [picture] = chosen.pictures(("camera", (512, 512))).values()
    three = experiments((picture / picture.max()).astype(np.float32))
    compare(three, *((2, 100) if chosen.small else (8, 1000)))
    times(three, chosen.few((1, 2, 4, 8)))
