"""Reruns Tables 1 to 3 of Lee, Lee, Woo and Yun, with `stitching` and Bregmanized decomposition."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

import napari_ddm as ddm
from benchmarks.energies import total_variation
from benchmarks.papers.baselines import bregmanized
from benchmarks.papers.common import Options, psnr, rounds, stop_early, table, tile_for, until_still
from napari_ddm.methods import Stitching

MODEL = ddm.ROF(10 / 2)
PLAD = {"alpha": 0.3, "delta": 0.2}


@dataclass(frozen=True)
class AsInThePaper(Stitching):
    """It starts from z = 0, and a block stops before its tenth step if its image is still."""

    def _subdomain(self, energy, tile, inputs):
        subdomain = super()._subdomain(energy, tile, inputs)
        subdomain.add_to_flux(energy.terms, self._step(energy).sigma)
        stop_early(subdomain, subdomain.solution(), 1e-3, 1, [])
        return subdomain


def rerun(name: str, clean: np.ndarray, options: Options) -> None:
    clean = 255 * clean
    f = np.random.default_rng(0).normal(clean, 20)

    def stitched(counts, method):
        return (update.image for update in rounds(f, MODEL, method, tile_for(f, counts)))

    def bregman(counts, parallel):
        return bregmanized(f, MODEL.weight, tile_for(f, counts), parallel=parallel)

    def settled(images) -> str:
        count, image = until_still(images, f, 1e-4, 300)
        return f"{count} ({psnr(image, clean, 255)})"

    def objective(images) -> str:
        u = next(itertools.islice(images, 20 if options.small else 999, None))
        return f"{np.sum((u - f) ** 2) + 2 * MODEL.weight * total_variation(u):.6e}"

    def by_steps(steps: int) -> list:
        methods = Stitching(False, 1, steps, **PLAD), Stitching(True, 1 / 4, steps, **PLAD)
        return [steps, *(objective(stitched((2, 2), method)) for method in methods)]

    def by_blocks(counts: tuple[int, int]) -> list:
        methods = AsInThePaper(False, 1, **PLAD), AsInThePaper(True, 1 / math.prod(counts), **PLAD)
        runs = [stitched(counts, method) for method in methods]
        runs += [bregman(counts, parallel) for parallel in (False, True)]
        return ["×".join(map(str, counts)), *map(settled, runs)]

    def by_omega(parallel: bool, omega: float) -> list:
        method = AsInThePaper(parallel, omega, **PLAD)
        runs = (stitched((count, count), method) for count in (4, 8))
        return ["pPDS" if parallel else "sPDS", omega, *map(settled, runs)]

    rows = itertools.chain(
        map(by_steps, options.few((1, 10, 20))),
        [["BDD", *(objective(bregman((2, 2), parallel)) for parallel in (False, True))]],
    )
    table(f"Table 1, the objective: {name}", ("Inner steps", "Sequential", "Parallel"), rows)
    blocks = options.few(((1, 2), (2, 2), (1, 16), (4, 4), (8, 8), (16, 16)))
    header = ("Blocks", "sPDS", "pPDS", "sBDD", "pBDD")
    table(f"Table 2, iterations (PSNR): {name}", header, map(by_blocks, blocks))
    omegas = [(True, omega) for omega in options.few((0.5, 0.7, 0.9, 1))]
    omegas += [(False, omega) for omega in options.few((1, 1.1, 1.2, 1.3, 1.4, 1.5))]
    rows = itertools.starmap(by_omega, omegas)
    table(f"Table 3, iterations (PSNR): {name}", ("Form", "ω", "4×4", "8×8"), rows)


if __name__ == "__main__":
    chosen = Options.parse(__doc__)
    for item in chosen.pictures(("camera", (256, 256))).items():
        rerun(*item, chosen)
