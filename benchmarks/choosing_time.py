"""How much sooner this checkout chooses a denoising weight than an earlier commit, in one run.

Run `python -m benchmarks.choosing_time [COMMIT]`, or add `--small` for a quick look.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import recordings
from benchmarks.commits import RELEASED, ROOT, checked_out, timer
from benchmarks.common import spread
from benchmarks.specimens import nuclei, spots
from benchmarks.tables import print_table

MODELS = "HessianL2", "ROF", "Poisson"


def images(edge: int) -> Iterator[tuple[str, np.ndarray]]:
    random, plane = np.random.default_rng(0), nuclei((edge, edge), edge // 8).astype(float)
    for kind in "camera", "photomultiplier", "enlarged":
        yield f"Nuclei, {kind}", recordings.KINDS[kind](plane, random)[0]
    yield "Nuclei, a quarter as many pixels", recordings.camera(plane[::2, ::2], random)[0]
    yield "A stack of spots", recordings.camera(spots((32, edge // 4, edge // 4), 60), random)[0]


def race(sources: Path, folder: Path, edge: int, repeats: int) -> Iterator[list[str]]:
    """Time calls of one step, of which choosing the weight is nearly all."""
    with timer(sources, folder) as old, timer(ROOT, folder) as new:
        for name, image in images(edge):
            np.save(folder / "f.npy", image)
            old("f = np.load('f.npy')"), new("f = np.load('f.npy')")
            lines = (f"ddm.solve(f, ddm.{model}(), max_iter=1)" for model in MODELS)
            gains = ([old(line) / new(line) for _ in range(repeats + 1)][1:] for line in lines)
            yield [name, *map(spread, gains)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASED, help=f"by default {RELEASED}")
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sizes = (64, 1) if given.small else (512, 7)
        rows = list(race(checked_out(given.commit, Path(scratch)), Path(scratch), *sizes))
    print_table("choosing against a commit", ["Times sooner", *(f"`{m}`" for m in MODELS)], rows)
