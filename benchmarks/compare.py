"""Each model beside the libraries that solve the same problem, and a plot into peers.png.

Run `python -m benchmarks.compare`, or add `--small` for a quick look.
"""

import argparse
import functools
import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from skimage import util

import napari_ddm as ddm
from benchmarks import energies, peers
from benchmarks.common import clean_image, noisy_image, peak_bytes_a_pixel, race
from benchmarks.tables import print_table, size

EXCESS = 1e-3


class Contest(NamedTuple):
    name: str
    image: np.ndarray
    model: object
    fidelity: Callable[[np.ndarray, np.ndarray], float]
    regulariser: Callable[[np.ndarray], float]
    rivals: list[peers.Peer]

    def energy(self, u: np.ndarray, f: np.ndarray | None = None) -> float:
        u, f = u.astype(float), self.image if f is None else f
        return self.fidelity(u, f) + getattr(self.model, "weight", 1) * self.regulariser(u)


def contests(large: int, small: int, ccpi: str | None) -> Iterator[Contest]:
    """PyProximal gets the small size, for it would take hours on the large one."""
    tv, hessian, general = energies.total_variation, energies.hessian_norm, peers.pyproximal
    rof, chambolle = ddm.ROF(0.1), [peers.scikit_image(0.1), peers.scikit_image_tiled(0.1)]
    if ccpi:
        chambolle += [peers.ccpi(0.1, ccpi, cores) for cores in (1, 2)]
    f, stack = (
        noisy_image((large, large)),
        (large // 32 + 8 * (large < 256), *[3 * large // 32] * 2),
    )
    yield Contest("ROF", f, rof, energies.squares, tv, chambolle)
    yield Contest("ROF", noisy_image(stack), rof, energies.squares, tv, chambolle)
    model, sums = ddm.ROF(0.1, isotropic=False), energies.anisotropic_variation
    yield Contest("Anisotropic ROF", f, model, energies.squares, sums, [peers.prox_tv(0.1)])
    f = util.img_as_ubyte(util.random_noise(clean_image(f.shape), "s&p", amount=0.2, rng=0))
    yield Contest("TVL1", f, ddm.TVL1(0.8), energies.absolute, tv, [peers.opencv(0.8)])

    clean, f = clean_image((small, small)), noisy_image((small, small))
    random, means = np.random.default_rng(0), (0.1, 0.7)
    speckled = util.random_noise(clean, "s&p", amount=0.2, rng=0).astype(np.float32)
    photons = random.poisson(20 * clean + 1).astype(np.float32)
    holed = np.where(random.random(f.shape) < 0.5, np.nan, clean)
    for image, model, fidelity, order in [
        (f, ddm.HessianL2(0.1), "squares", 2),
        (speckled, ddm.HessianL1(0.5), "absolute", 2),
        (photons, ddm.Poisson(0.2, "hessian", 0), "counts", 2),
        (holed, ddm.Inpainting(None, "hessian"), "known", 2),
        (f, ddm.ChanVese(0.1, means), "two_classes", 1),
    ]:
        term, rival = (
            getattr(energies, fidelity),
            general(fidelity, order, vars(model).get("weight", 1), means),
        )
        term = functools.partial(term, means) if fidelity == "two_classes" else term
        yield Contest(type(model).__name__, image, model, term, (tv, hessian)[order - 1], [rival])


def ours(model: object, f: np.ndarray, cores: int | None = 1) -> ddm.Result:
    return ddm.solve(f, model, tol=EXCESS, workers=cores)


def climb(solve: Callable, f: np.ndarray, excess: Callable, most: int) -> np.ndarray:
    """Rows of steps, seconds and excess energy. The steps double until they are enough."""
    rows, steps = [], 2
    while steps <= most and not (len(rows) > 1 and rows[-1][2] <= EXCESS):
        start = time.perf_counter()
        result = solve(f, steps)
        rows.append((steps, time.perf_counter() - start, max(excess(result), 1e-9)))
        steps *= 2
    return np.array(rows)


def needed(rows: np.ndarray) -> tuple[float, float]:
    """Steps and seconds to the goal, by interpolation.

    A peer that never gets there is let off once it is as near to the best that it does reach.
    """
    goal = EXCESS if rows[-1, 2] <= EXCESS else rows[:, 2].min() + EXCESS
    first = int(np.argmax(rows[:, 2] <= goal))
    logs = np.log(rows[[first, max(first - 1, 0)]])
    steps, seconds = (np.exp(np.interp(math.log(goal), logs[:, 2], logs[:, n])) for n in (0, 1))
    return steps, seconds


def best_setting(contest: Contest, peer: peers.Peer, most: int) -> object:
    if len(peer.settings) == 1:
        return peer.settings[0]
    edge = len(contest.image) // 4
    f = np.ascontiguousarray(contest.image[edge : 2 * edge, edge : 2 * edge])
    lowest = contest.energy(ddm.solve(f, contest.model, tol=EXCESS / 30).image, f)

    def cost(setting: object) -> tuple[float, float]:
        solve = functools.partial(peer.solve, setting)
        rows = climb(solve, f, lambda u: contest.energy(u, f) / lowest - 1, most)
        return max(rows[-1, 2], EXCESS), needed(rows)[1]

    return min(peer.settings, key=cost)


def compare(contest: Contest, panel: plt.Axes, *, quick: bool) -> Iterator[list[str]]:
    f, solve = contest.image, functools.partial(ours, contest.model)
    lowest = contest.energy(ddm.solve(f, contest.model, tol=EXCESS / 30).image)

    def excess(u: np.ndarray) -> float:
        return contest.energy(u) / lowest - 1

    def memory(function: Callable) -> str:
        return "" if quick else f"{peak_bytes_a_pixel(function, f):.0f}"

    title, result = f"{contest.name}, {size(f.shape)}", solve(f)
    reached = excess(result.image)
    assert reached <= EXCESS
    print(f"{title}: {result.iterations} steps, to an excess of {reached:.1e}")
    counted = functools.partial(ddm.solve, model=contest.model, tol=0, workers=1)
    own = climb(lambda f, steps: counted(f, max_iter=steps).image, f, excess, 4096)
    panel.loglog(*own.T[1:], "o-", label="napari-ddm, 1 core")
    for peer in contest.rivals:
        if not importlib.util.find_spec(peer.module):
            print(f"  {peer.name} is not installed")
            continue
        most = 8 if quick else peer.most_steps
        setting = best_setting(contest, peer, min(most, 1024))
        theirs = functools.partial(peer.solve, setting)
        steps = int(needed(rows := climb(theirs, f, excess, most))[0] + 1e-6)
        short = f", still at {rows[-1, 2]:.1e}" * bool(rows[-1, 2] > EXCESS)
        name = f"{peer.name}, {peer.cores} core{'s' * (peer.cores > 1)}"
        calls = [functools.partial(solve, f, cores) for cores in (1, None)]
        times = race(calls, functools.partial(theirs, f, steps), 1 if quick else 3)
        print(f"  {name} ({setting}), {steps} steps{short}: {times[0]} times sooner", flush=True)
        peaks = f"{memory(solve)}, {memory(functools.partial(theirs, steps=3))}"
        yield [title, name + short, *times, f"{result.iterations}, {steps}", peaks]
        panel.loglog(*rows.T[1:], ".-", label=name)
    panel.axhline(EXCESS, color="grey", linestyle="--", linewidth=0.8)
    panel.set(title=title, ylim=(EXCESS / 10, 10))
    panel.legend(fontsize=8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--ccpi", metavar="LIBRARY", help="CCPi's PD_TV, built as a shared library")
    flags = parser.parse_args()
    quick = flags.small
    figure, panels = plt.subplots(3, 3, figsize=(11, 8), layout="constrained")
    cases = zip(
        contests(*((64, 24) if quick else (2048, 256)), flags.ccpi), panels.flat, strict=True
    )
    rows = [row for contest, panel in cases for row in compare(contest, panel, quick=quick)]
    header = ["Model", "Peer", "Times sooner, on one core", "On all cores"]
    print_table("peers", [*header, "Steps, ours and theirs", "Bytes a pixel"], rows)
    figure.supxlabel("seconds")
    figure.supylabel("relative excess energy")
    figure.savefig("peers.png", dpi=85)
