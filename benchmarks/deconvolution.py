"""`Deconvolution(psf)` beside Richardson-Lucy, on widefield stacks cut from larger specimens.

The peers are told the camera's offset, and are stopped at their best by comparing with the truth.
All have the same cores. Run `python -m benchmarks.deconvolution`, or add `--small` for a quick
look. `--packages` adds scikit-image, and RedLionfish if it is installed, which are slow.
"""

import argparse
import itertools
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

import napari_ddm as ddm
from benchmarks import richardson_lucy
from benchmarks.common import seconds
from benchmarks.recorded_stacks import KINDS, OFFSET, Stack, blurred_view, fitted_psnr, recorded
from benchmarks.tables import print_table, size

SPACING, OPTICS = (0.2, 0.08, 0.08), (1.4, 0.52, 1.515)
ABERRATION = {"sample_index": 1.45, "depth": 5.0}  # which no solver is told of
_PATIENCE, _MOST_STEPS = 15, 300  # steps beyond the best, and in all, before a peer is stopped
_FINEST = 4  # steps, to which ours is timed


class Best(NamedTuple):
    psnr: float
    steps: int


def run_peer(peer: Callable, stack: Stack, psf: np.ndarray, watch: richardson_lucy.Watch) -> None:
    with fft.set_workers(-1):
        peer(np.maximum(stack.image.astype(np.float32) - OFFSET, 0), psf, watch)


def best_of(peer: Callable, stack: Stack, psf: np.ndarray) -> Best:
    scores = []

    def watch(result: np.ndarray) -> bool:
        scores.append(fitted_psnr(result, stack.truth) if np.ptp(result) else 0.0)
        return len(scores) > min(np.argmax(scores) + _PATIENCE, _MOST_STEPS - 1)

    run_peer(peer, stack, psf, watch)
    return Best(max(scores), int(np.argmax(scores)) + 1)


def ours(stack: Stack, psf: np.ndarray, steps: int | None = None) -> ddm.Result:
    return ddm.solve(stack.image, ddm.Deconvolution(psf), spacing=SPACING, max_iter=steps)


def steps_to_pass(stack: Stack, psf: np.ndarray, target: float) -> int | None:
    before = 0
    for update in ddm.iterate(stack.image, ddm.Deconvolution(psf), spacing=SPACING):
        if fitted_psnr(update.image, stack.truth) > target:
            break
        before = update.iterations
    else:
        return None
    for steps in range(before + _FINEST, update.iterations, _FINEST):
        if fitted_psnr(ours(stack, psf, steps).image, stack.truth) > target:
            return steps
    return update.iterations


def time_ratios(stack: Stack, psf: np.ndarray, peer: Best) -> tuple[float, float]:
    """Our whole call until it passes the peer, and until it ends, over the peer's to its best."""

    def theirs() -> None:
        count = itertools.count(1)
        run_peer(richardson_lucy.accelerated, stack, psf, lambda _: next(count) == peer.steps)

    passing, before = steps_to_pass(stack, psf, peer.psnr), seconds(theirs)
    to_pass = seconds(lambda: ours(stack, psf, passing)) if passing else np.inf
    to_end, reference = seconds(lambda: ours(stack, psf)), (before + seconds(theirs)) / 2
    return to_pass / reference, to_end / reference


def compare(
    shape: tuple[int, ...], levels: list[int], aberration: dict, packages: bool
) -> list[list[str]]:
    planes = 2 * shape[0] + 21
    psf = ddm.psf.widefield(*OPTICS, SPACING, planes=planes)
    real, gains, ratios = ddm.psf.widefield(*OPTICS, SPACING, planes=planes, **aberration), [], []
    print(f"{size(shape)}, {'aberrated' if aberration else 'with the true PSF'}")
    rows = []
    for kind in KINDS:
        view = blurred_view(kind, shape, real)
        for photons in levels:
            stack = recorded(view, photons)
            peer, result = best_of(richardson_lucy.accelerated, stack, psf), ours(stack, psf)
            line = f"  {kind}, {photons} photons: raw {fitted_psnr(*stack):.1f} dB"
            line += f"; accelerated {peer.psnr:.1f} in {peer.steps} steps"
            best, score = peer.psnr, fitted_psnr(result.image, stack.truth)
            for name, other in richardson_lucy.installed_packages().items() if packages else ():
                found = best_of(other, stack, psf)
                line, best = (
                    f"{line}; {name} {found.psnr:.1f} in {found.steps}",
                    max(best, found[0]),
                )
            gains.append(score - best)
            line += f"; ours {score:.1f} in {result.iterations} ({gains[-1]:+.1f})"
            if not (aberration or packages):
                ratios.append(time_ratios(stack, psf, peer))
                line += "; passes in {:.2f} and ends in {:.2f} of the time".format(*ratios[-1])
            print(line, flush=True)
            row = [f"{kind.capitalize()}, {photons:,}", f"{fitted_psnr(*stack):.1f}"]
            row += [f"{peer.psnr:.1f}, {peer.steps}", f"{score:.1f}, {result.iterations}"]
            rows.append([*row, f"{gains[-1]:+.1f}", *(f"{t:.1f}" for t in np.ravel(ratios[-1:]))])
    print(f"  ours at its defaults: mean {np.mean(gains):+.2f} dB, worst {min(gains):+.2f}")
    medians = (f"{statistics.median(each):.1f}" for each in zip(*ratios, strict=True))
    return [*rows, ["Mean gain, median time", "", "", "", f"{np.mean(gains):+.1f}", *medians]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--packages", action="store_true")
    parser.add_argument("--true-psf", action="store_true", help="Leave out the aberration.")
    parser.add_argument("--shape", type=int, nargs=3, default=(24, 96, 96))
    parser.add_argument("--photons", type=int, nargs="+", default=[30, 300, 3000])
    flags = parser.parse_args()
    if flags.small:
        flags.shape, flags.photons = (6, 24, 24), [300]
    rows = compare(tuple(flags.shape), flags.photons, {}, flags.packages)
    if not (flags.packages or flags.true_psf):
        aberrated = compare(tuple(flags.shape), flags.photons, ABERRATION, False)
        header = ["Specimen, photons", "Raw, dB", "Peer: dB, steps", "Ours: dB, steps", "Gain"]
        header += ["Time to pass it", "Time to end", "Gain with aberration"]
        rows = [[*row, other[-1]] for row, other in zip(rows, aberrated, strict=True)]
        print_table("deconvolution", header, rows)
