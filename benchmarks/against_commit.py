"""How much sooner this checkout solves than an earlier commit, in one paired run.

Run `python -m benchmarks.against_commit COMMIT`, or add `--small` for a quick look. On a processor
with AVX-512, the first cases are run again with both doing without it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ddm_kernels.compilation import has_feature

from benchmarks.common import frames, noisy_image, spread
from benchmarks.tables import print_table, size

ROOT = Path(__file__).parents[1]
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
# It is run beside either version's sources, so it imports nothing of the benchmarks.
TIMER = """
import sys, time
import numpy as np
import napari_ddm as ddm
for line in sys.stdin:
    name, axes, model, weight, workers = line.split()
    f, model = np.load(f"{sys.argv[1]}/{name}.npy"), getattr(ddm, model)(float(weight) or None)
    start = time.perf_counter()
    ddm.solve(f, model, axes=axes, workers=int(workers))
    print(time.perf_counter() - start, flush=True)
"""


def timer(sources: Path, images: Path, settings: dict[str, str]) -> subprocess.Popen:
    paths = os.pathsep.join(map(str, (sources, sources / "src_kernels")))
    return subprocess.Popen(
        [sys.executable, "-c", TIMER, images],
        cwd=sources,
        env={**os.environ, **settings, "PYTHONPATH": paths},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def seconds(process: subprocess.Popen, order: str) -> float:
    print(order, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def race(cases: list[tuple], folder: Path, repeats: int, settings: dict) -> Iterator[list[str]]:
    with timer(folder, folder, settings) as old, timer(ROOT, folder, settings) as new:
        for f, axes, model, weight in cases:
            np.save(folder / "f.npy", f)
            gains = []
            for workers in (1, os.cpu_count()):
                order = f"f {axes} {model} {weight} {workers}"
                pairs = [(seconds(old, order), seconds(new, order)) for _ in range(repeats + 1)][1:]
                gains.append(spread([before / now for before, now in pairs]))
            name = f"`{model}({weight or ''})`" + " without AVX-512" * bool(settings)
            yield [name, f"{size(f.shape)}, {axes}", *gains]


def main(commit: str, folder: Path, edge: int, repeats: int, chosen: slice) -> None:
    subprocess.run(["git", "archive", "-o", folder / "old.tar", commit], cwd=ROOT, check=True)
    subprocess.run(["tar", "xf", "old.tar"], cwd=folder, check=True)
    plane, stack = noisy_image((edge, edge)), noisy_image((edge // 32, *[3 * edge // 32] * 2))
    quiet = noisy_image((edge // 2, edge // 2), 0.02)
    holed = np.where(np.random.default_rng(1).random(quiet.shape) < 0.5, np.nan, quiet)
    cases = [
        (plane, "YX", "ROF", 0.1),
        (stack, "ZYX", "ROF", 0.1),
        (frames(plane, edge // 8), "TYX", "ROF", 0.1),
        (frames(plane, edge // 32), "TYX", "ROF", 0.1),
        (plane, "YX", "HessianL2", 0),
        (stack, "ZYX", "HessianL2", 0.05),
        (plane[: edge // 2, : edge // 2], "YX", "HessianL2", 0.5),
        (quiet, "YX", "TVL1", 0),
        (quiet, "YX", "HessianL1", 0),
        (holed, "YX", "Inpainting", 0),
    ][chosen]
    rows = list(race(cases, folder, repeats, {}))
    if len(cases) > 1 and has_feature("avx512f"):
        rows[2:2] = race(cases[:2], folder, repeats, AVX2)
    header = "Model", "Image", "Times sooner, one core", "All cores"
    print_table("against a commit", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="8163a75", help="by default 8163a75")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--first", type=int, help="only so many of the cases")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sizes = (128, 1) if given.small else (2048, 5)
        main(given.commit, Path(scratch), *sizes, slice(given.first))
