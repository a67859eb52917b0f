"""Reruns Tables 1 to 3 and Figure 4 of Lee, Lee, Woo and Yun, with `stitching` and their BDD."""

import functools
import itertools
import math

import numpy as np

import napari_ddm as ddm
from benchmarks.energies import total_variation
from benchmarks.papers.baselines import bregmanized
from benchmarks.papers.common import Options, psnr, rounds, table, tile_for, until_still
from napari_ddm.methods import Stitching

MODEL = ddm.ROF(10 / 2)
PLAD = {"alpha": 0.3, "delta": 0.2}
published = functools.partial(Stitching, **PLAD, local_tol=1e-3, as_published=True)


def corners(options: Options) -> None:
    """Figure 4: how much the result depends on where four blocks meet, near an object's corner."""
    edge, shifts = (48, (-2, 2)) if options.small else (256, range(-10, 11, 5))
    corner, clean = edge // 2 + max(shifts), np.full((edge, edge), 60.0)
    clean[edge // 4 : corner, edge // 4 : corner] = 190
    f = np.random.default_rng(0).normal(clean, 20)
    tiles = [(corner + dy, corner + dx) for dy in shifts for dx in shifts]

    def row(label: str, images_for) -> list[str]:
        results = [until_still(images_for(tile), f, 1e-4, 300)[1] for tile in tiles]
        scores = [10 * np.log10(255**2 / np.mean((u - clean) ** 2)) for u in results]
        values = [objective_of(u, f) for u in results]
        spreads = f"{np.std(scores):.1e}", f"{np.std(values) / np.mean(values):.1e}"
        return [label, f"{np.mean(scores):.2f}", spreads[0], f"{np.mean(values):.5e}", spreads[1]]

    runs = {
        "sPDS": lambda tile: (each.image for each in rounds(f, MODEL, published(False), tile)),
        "sBDD, 1 pass": lambda tile: bregmanized(f, MODEL.weight, tile, parallel=False, passes=1),
        "sBDD, 15 passes": lambda tile: bregmanized(f, MODEL.weight, tile, parallel=False),
    }
    header = ("Method", "PSNR", "Its deviation", "Objective", "Its relative deviation")
    table(f"Figure 4, over {len(tiles)} corners", header, itertools.starmap(row, runs.items()))


def objective_of(u: np.ndarray, f: np.ndarray) -> float:
    return np.sum((u - f) ** 2) + 2 * MODEL.weight * total_variation(u)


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
        return f"{objective_of(u, f):.6e}"

    def by_steps(steps: int) -> list:
        methods = Stitching(False, 1, steps, **PLAD), Stitching(True, 1 / 4, steps, **PLAD)
        return [steps, *(objective(stitched((2, 2), method)) for method in methods)]

    def by_blocks(counts: tuple[int, int]) -> list:
        methods = published(False, 1), published(True, 1 / math.prod(counts))
        runs = [stitched(counts, method) for method in methods]
        runs += [bregman(counts, parallel) for parallel in (False, True)]
        return ["×".join(map(str, counts)), *map(settled, runs)]

    def by_omega(parallel: bool, omega: float) -> list:
        method = published(parallel, omega)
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
    corners(chosen)
