"""`Deconvolution(psf)` beside deconwolf, on widefield stacks cut from larger specimens.

Run `python -m benchmarks.deconwolf --program PATH`, with the path of a built `dw` from
github.com/elgw/deconwolf, or add `--small` for a quick look. Without it, only ours is run.
deconwolf has its defaults and the true PSF, is told the camera's offset, and is stopped at its best
by comparing with the truth.
"""

import argparse
import itertools
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import tifffile

import napari_ddm as ddm
from benchmarks.deconvolution import OPTICS, SPACING, Best, ours
from benchmarks.recorded_stacks import KINDS, OFFSET, Stack, blurred_view, fitted_psnr, recorded
from benchmarks.tables import print_table

_PATIENCE, _MOST_STEPS = 15, 400  # steps beyond the best, and in all, before it is stopped


def iterates(program: str, light: np.ndarray, psf: np.ndarray) -> Iterator[np.ndarray]:
    """deconwolf's result after 0, 1, 2 ... steps, as it writes them."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("image.tif", "psf.tif")]
        for path, array in zip(paths, (light, psf), strict=True):
            tifffile.imwrite(path, array.astype(np.float32), photometric="minisblack")
        flags = f"--iter {_MOST_STEPS} --iterdump --float --threads 1 --noplan --verbose 0".split()
        with subprocess.Popen([program, *flags, *paths], stdout=subprocess.DEVNULL) as process:
            try:
                for step in itertools.count():
                    written, following = (Path(folder, f"itd{n:05}.tif") for n in (step, step + 1))
                    while not following.exists() and process.poll() is None:
                        time.sleep(0.05)
                    if not written.exists():
                        break
                    yield tifffile.imread(written)
                    written.unlink()
            finally:
                process.terminate()
        if process.returncode:
            raise OSError(f"{program} ended with the code {process.returncode}.")


def best_of(program: str, stack: Stack, psf: np.ndarray) -> Best:
    scores = []
    with closing(iterates(program, np.maximum(stack.image - float(OFFSET), 0), psf)) as results:
        for result in results:
            scores.append(fitted_psnr(result, stack.truth) if np.ptp(result) else 0.0)
            if len(scores) > np.argmax(scores) + _PATIENCE:
                break
    return Best(max(scores), int(np.argmax(scores)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--program", metavar="PATH")
    flags = parser.parse_args()
    shape, levels = ((6, 24, 24), [300]) if flags.small else ((24, 96, 96), [30, 300, 3000])
    psf, rows, gains = ddm.psf.widefield(*OPTICS, SPACING, planes=2 * shape[0] + 21), [], []
    for kind in KINDS:
        view = blurred_view(kind, shape, psf, seed=200)
        for photons in levels:
            stack = recorded(view, photons)
            score = fitted_psnr(ours(stack, psf).image, stack.truth)
            print(f"{kind}, {photons} photons: ours {score:.1f} dB", flush=True)
            if flags.program:
                peer = best_of(flags.program, stack, psf)
                gains.append(score - peer.psnr)
                row = [f"{kind.capitalize()}, {photons:,}", f"{peer.psnr:.1f}, {peer.steps}"]
                rows.append([*row, f"{score:.1f}", f"{gains[-1]:+.1f}"])
    if flags.program:
        header = ["Specimen, photons", "deconwolf: dB, steps", "Ours, dB", "Gain"]
        print_table("deconwolf", header, [*rows, ["Mean", "", "", f"{np.mean(gains):+.1f}"]])
