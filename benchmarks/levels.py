"""Deconvolution's whole call beside an earlier commit's, and what solving by levels costs in dB.

Run `python -m benchmarks.levels COMMIT`, or add `--small` for a quick look. No constant was chosen
with these specimens in view.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import napari_ddm as ddm
from benchmarks.commits import RELEASED, ROOT, checked_out, timer
from benchmarks.common import rounded
from benchmarks.deconvolution import OPTICS, SPACING
from benchmarks.recorded_stacks import KINDS, blurred_view, fitted_psnr, recorded
from benchmarks.tables import print_table, size

LOAD = "f, psf = np.load('f.npy'), np.load('psf.npy')"
SOLVE = f"result = ddm.solve(f, ddm.Deconvolution(psf), spacing={SPACING}, **options)"
SAVE = "np.savez('result', image=result.image, steps=result.iterations)"
NO_LEVELS = "from napari_ddm.operators import binning; binning._LEAST_PIXELS = np.inf"


def main(commit: str, folder: Path, cases: dict[tuple[int, ...], list[int]]) -> None:
    sources, rows = checked_out(commit, folder), []
    with timer(sources, folder) as old, timer(ROOT, folder) as new, timer(ROOT, folder) as plain:
        plain(NO_LEVELS)

        def solve(process, truth: np.ndarray, **options) -> tuple[float, float, int]:
            process(f"{LOAD}; options = {options}")
            seconds = process(SOLVE)
            process(SAVE)
            with np.load(folder / "result.npz") as saved:
                return seconds, fitted_psnr(saved["image"], truth), int(saved["steps"])

        for shape, levels in cases.items():
            psf = ddm.psf.widefield(*OPTICS, SPACING, planes=2 * shape[0] + 21)
            np.save(folder / "psf.npy", psf)
            for kind in KINDS:
                view = blurred_view(kind, shape, psf, seed=400)
                for photons in levels:
                    np.save(folder / "f.npy", recorded(view, photons).image)
                    for process in () if rows else (old, new, plain):
                        solve(process, view.truth, max_iter=17)  # compiles
                    before, now, without = (solve(n, view.truth) for n in (old, new, plain))
                    row = [size(shape), f"{kind.capitalize()}, {photons:,}", rounded(now[0])]
                    row += [f"{before[0] / now[0]:.1f}", f"{without[0] / now[0]:.1f}"]
                    rows.append([*row, f"{now[2]}, {without[2]}", f"{now[1] - without[1]:+z.2f}"])
                    print(*rows[-1], flush=True)
            if shape == next(iter(cases)):
                alone, together = (solve(new, view.truth, workers=n)[0] for n in (1, None))
                print(f"All cores are {alone / together:.2f} times sooner than one.")
    header = ["Stack", "Specimen, photons", "Seconds", f"Times sooner than {commit}"]
    header += ["Than without levels", "Steps, with and without", "dB gained by levels"]
    print_table("levels", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASED, help=f"by default {RELEASED}")
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    usual = {(40, 256, 256): [30, 300, 3000], (50, 512, 512): [300]}
    with tempfile.TemporaryDirectory() as scratch:
        main(given.commit, Path(scratch), {(6, 24, 24): [300]} if given.small else usual)
