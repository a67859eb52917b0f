"""How much sooner this checkout solves than an earlier commit, in one paired run.

Run `python -m benchmarks.against_commit COMMIT`, or add `--small` for a quick look.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.commits import RELEASED, ROOT, checked_out, timer
from benchmarks.common import frames, noisy_image, spread
from benchmarks.tables import print_table, size

WIDEFIELD = "ddm.psf.widefield(1.4, 0.52, 1.515, (0.2, 0.08, 0.08), planes=33)"
Case = tuple[np.ndarray, str, str]  # an image, its axes and a model


def race(cases: list[Case], sources: Path, folder: Path, repeats: int) -> Iterator[list[str]]:
    with timer(sources, folder) as old, timer(ROOT, folder) as new:
        for f, axes, model in cases:
            np.save(folder / "f.npy", f)
            old("f = np.load('f.npy')"), new("f = np.load('f.npy')")
            gains = []
            for workers in (1, os.cpu_count()):
                line = f"ddm.solve(f, ddm.{model}, axes={axes!r}, workers={workers})"
                gains.append(spread([old(line) / new(line) for _ in range(repeats + 1)][1:]))
            yield [f"`{model}`", f"{size(f.shape)}, {axes}", *gains]


def first_runs(sources: Path, folder: Path, repeats: int) -> Iterator[list[str]]:
    """A new process's first call, with nothing compiled yet."""
    calls = {
        "ROF()": ((256, 256), "ROF()"),
        "Deconvolution(gaussian)": ((256, 256), "Deconvolution(ddm.psf.gaussian((2, 2)))"),
        "Deconvolution(widefield)": ((16, 96, 96), f"Deconvolution({WIDEFIELD})"),
    }

    def first(own: Path, model: str) -> float:
        cache = tempfile.mkdtemp(dir=folder)
        with timer(own, folder, NUMBA_CACHE_DIR=cache) as seconds:
            return seconds(f"ddm.solve(np.load('f.npy'), ddm.{model})")

    for name, (shape, model) in calls.items():
        np.save(folder / "f.npy", np.random.default_rng(0).poisson(200 * noisy_image(shape, 0) + 9))
        gains = [first(sources, model) / first(ROOT, model) for _ in range(repeats)]
        yield [f"`{name}`, from an empty cache", size(shape), "", spread(gains)]


def main(commit: str, folder: Path, edge: int, repeats: int, chosen: int | None) -> None:
    sources, plane = checked_out(commit, folder), noisy_image((edge, edge))
    cases = [
        (plane, "YX", "ROF(0.1)"),
        (noisy_image((edge // 32, *[3 * edge // 32] * 2)), "ZYX", "ROF(0.1)"),
        (frames(noisy_image((2 * edge, 2 * edge)), edge // 32), "TYX", "ROF(0.1)"),
        (noisy_image((edge // 8, edge // 8)), "YX", "ROF()"),
    ]
    rows = list(race(cases[:chosen], sources, folder, repeats))
    rows += [] if chosen else first_runs(sources, folder, min(repeats, 3))
    header = "Model", "Image", "Times sooner, one core", "All cores"
    print_table("against a commit", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASED, help=f"by default {RELEASED}")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--first", type=int, help="only so many of the cases")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(given.commit, Path(scratch), *((128, 1) if given.small else (2048, 5)), given.first)
