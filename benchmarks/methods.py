"""The methods side by side: the cost of a step, peak memory, and a plot into methods.png.

Run `python -m benchmarks.methods`, or add `--small` for a quick look.
"""

import argparse
import functools
import statistics

import matplotlib.pyplot as plt
import numpy as np

import napari_ddm as ddm
from benchmarks.common import CORES, noisy_image, peak_bytes_a_pixel
from benchmarks.tables import print_table
from napari_ddm.methods import Schwarz, Stitching

SMOOTH = ddm.ROF(0.1, beta=1e-6)
MODELS = {
    "augmented-lagrangian": ddm.ROF(0.1),
    "interface-multipliers": ddm.ChanVese(0.1, (0.2, 0.7)),
    "schur": ddm.ROF(0.1),
    "tearing": ddm.ROF(0.1),
    "stitching": ddm.ROF(0.1),
    "schwarz": SMOOTH,
}


def run(model, method, f: np.ndarray, workers: int | None = None) -> ddm.Result:
    return ddm.solve(f, model, method=method, tol=0, max_iter=80, workers=workers)


def step_seconds(model, method, f: np.ndarray, workers: int | None) -> float:
    """With its share of the exchanges and of the gap, but not of setting up."""
    first, *_, last = run(model, method, f, workers).history
    return (last.seconds - first.seconds) / (last.iterations - first.iterations)


def costs(method: str, f: np.ndarray, repeats: int, *, memory: bool) -> list[str]:
    """Its step on one core and on all, and its memory, as multiples of overlap's."""
    model, found = MODELS[method], []
    for workers in CORES:
        ratios = (
            step_seconds(model, method, f, workers) / step_seconds(model, "overlap", f, workers)
            for _ in range(repeats)
        )
        found.append(statistics.median(ratios))
    if memory:
        calls = (functools.partial(run, model, each) for each in (method, "overlap"))
        found.append(np.divide(*(peak_bytes_a_pixel(call, f) for call in calls)))
    return [f"{each:.1f}" for each in found]


def plot(size: int, steps: int) -> None:
    f = noisy_image((size, size))
    minimum = ddm.solve(f, SMOOTH, tol=1e-9, dtype=np.float64).energy
    methods = {name: name for name in ("overlap", *MODELS) if name != "interface-multipliers"}
    methods["stitching, one step"] = Stitching(steps=1)
    methods["schwarz, coarse mesh"] = Schwarz(coarse=True)
    figure, panel = plt.subplots(figsize=(9, 4.5), layout="constrained")
    for name, method in methods.items():
        run(SMOOTH, method, f[:32, :32])  # loads the kernels
        history = ddm.solve(
            f, SMOOTH, method=method, tile=size // 4, tol=1e-6, max_iter=steps
        ).history
        _, energies, _, times = np.transpose(history)
        panel.loglog(times, np.maximum(energies / minimum - 1, 1e-7), label=name)
        proofs = (f"{r.iterations} steps, {r.seconds:.2f} s" for r in history if r.gap <= 1e-3)
        print(f"{name} proves 1e-3 in {next(proofs, f'over {steps} steps')}")
    title = f"ROF, {size}×{size} in 4×4 subdomains"
    panel.set(title=title, xlabel="seconds", ylabel="relative excess energy")
    figure.legend(loc="outside right center")
    figure.savefig("methods.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    images, rows = [*map(noisy_image, [(64, 64)] if small else [(2048, 2048), (64, 192, 192)])], []
    for name in MODELS:
        found = (costs(name, f, 1 if small else 3, memory=not small) for f in images)
        rows.append([f"`{name}`", *map(", ".join, zip(*found, strict=True))])
    print_table(None, ["Method", "Step on one core, 2D and 3D", "On all cores", "Memory"], rows)
    plot(*((64, 200) if small else (2048, 2000)))
