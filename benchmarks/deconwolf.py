"""`Deconvolution(psf)` beside deconwolf, on widefield stacks cut from larger specimens.

Run `python -m benchmarks.deconwolf --program PATH`, with the path of a built `dw` from
github.com/elgw/deconwolf, or add `--small` for a quick look. Without it, only ours is run.
deconwolf has its defaults and the true PSF, is told the camera's offset, and is stopped at its best
by comparing with the truth. `--time` times both to that PSNR, on a larger stack.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

import napari_ddm as ddm
from benchmarks.common import rounded, seconds
from benchmarks.deconvolution import OPTICS, SPACING, Best, ours, steps_to_pass
from benchmarks.recorded_stacks import KINDS, OFFSET, Stack, blurred_view, fitted_psnr, recorded
from benchmarks.tables import print_table

_PATIENCE, _MOST_STEPS = 15, 400  # steps beyond the best, and in all, before it is stopped


def written(folder: str, stack: Stack, psf: np.ndarray) -> list[Path]:
    """The files of the image, without the camera's offset, and of the PSF."""
    paths = [Path(folder, name) for name in ("image.tif", "psf.tif")]
    for path, array in zip(paths, (np.maximum(stack.image - float(OFFSET), 0), psf), strict=True):
        tifffile.imwrite(path, array.astype(np.float32), photometric="minisblack")
    return paths


def iterates(command: list[str], stack: Stack, psf: np.ndarray) -> Iterator[np.ndarray]:
    """deconwolf's result after 0, 1, 2 ... steps, as it writes them."""
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--iter {_MOST_STEPS} --iterdump --noplan".split()
        arguments = [*command, *flags, *written(folder, stack, psf)]
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
            try:
                for step in itertools.count():
                    own, following = (Path(folder, f"itd{n:05}.tif") for n in (step, step + 1))
                    while not following.exists() and process.poll() is None:
                        time.sleep(0.05)
                    if not own.exists():
                        break
                    yield tifffile.imread(own)
                    own.unlink()
            finally:
                process.terminate()
        if process.returncode:
            raise OSError(f"{command[0]} ended with the code {process.returncode}.")


def best_of(command: list[str], stack: Stack, psf: np.ndarray) -> Best:
    scores = []
    with closing(iterates(command, stack, psf)) as results:
        for result in results:
            scores.append(fitted_psnr(result, stack.truth) if np.ptp(result) else 0.0)
            if len(scores) > np.argmax(scores) + _PATIENCE:
                break
    return Best(max(scores), int(np.argmax(scores)))


def their_seconds(command: list[str], stack: Stack, psf: np.ndarray, steps: int) -> float:
    """The whole program's time, once a first run has left it its plans for the transforms."""
    with tempfile.TemporaryDirectory() as folder:
        paths = written(folder, stack, psf)

        def run(count: int) -> None:
            arguments = [*command, "--overwrite", "--iter", str(count), *paths]
            subprocess.run(arguments, stdout=subprocess.DEVNULL, check=True)

        run(1)
        return seconds(lambda: run(steps))


def race(command: list[str], shape: tuple[int, ...]) -> None:
    psf, rows = ddm.psf.widefield(*OPTICS, SPACING, planes=2 * shape[0] + 21), []
    for kind in KINDS:
        stack = recorded(blurred_view(kind, shape, psf, seed=400), 300)
        for border, flags in ("Default", []), ("`--bq 1`", ["--bq", "1"]):
            peer = best_of([*command, *flags], stack, psf)
            theirs = their_seconds([*command, *flags], stack, psf, peer.steps)
            calls = (
                partial(ours, stack, psf, n) for n in (steps_to_pass(stack, psf, peer.psnr), None)
            )
            own = [statistics.median(seconds(call) for _ in range(3)) for call in calls]
            row = [kind.capitalize(), border, f"{peer.psnr:.1f}, {peer.steps}, {rounded(theirs)}"]
            score = fitted_psnr(ours(stack, psf).image, stack.truth)
            rows.append([*row, f"{score:.1f}", *(rounded(theirs / each) for each in own)])
            print(*rows[-1], flush=True)
    header = ["Specimen", "deconwolf's border", "Its dB, steps, seconds", "Our dB"]
    print_table("deconwolf's time", [*header, "Times sooner, to pass it", "To our end"], rows)


def compare(command: list[str] | None, shape: tuple[int, ...], levels: list[int]) -> None:
    psf, rows, gains = ddm.psf.widefield(*OPTICS, SPACING, planes=2 * shape[0] + 21), [], []
    for kind in KINDS:
        view = blurred_view(kind, shape, psf, seed=200)
        for photons in levels:
            stack = recorded(view, photons)
            score = fitted_psnr(ours(stack, psf).image, stack.truth)
            print(f"{kind}, {photons} photons: ours {score:.1f} dB", flush=True)
            if command:
                peer = best_of(command, stack, psf)
                gains.append(score - peer.psnr)
                row = [f"{kind.capitalize()}, {photons:,}", f"{peer.psnr:.1f}, {peer.steps}"]
                rows.append([*row, f"{score:.1f}", f"{gains[-1]:+.1f}"])
    if command:
        header = ["Specimen, photons", "deconwolf: dB, steps", "Ours, dB", "Gain"]
        print_table("deconwolf", header, [*rows, ["Mean", "", "", f"{np.mean(gains):+.1f}"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--program", metavar="PATH")
    parser.add_argument("--time", action="store_true", help="It needs --program.")
    given = parser.parse_args()
    usual = f"--float --threads {os.cpu_count()} --verbose 0".split()
    program = given.program and [given.program, *usual]
    if given.time and program:
        race(program, (6, 24, 24) if given.small else (40, 256, 256))
    else:
        compare(
            program, *(((6, 24, 24), [300]) if given.small else ((24, 96, 96), [30, 300, 3000]))
        )
