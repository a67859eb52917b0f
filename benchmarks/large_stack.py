"""Deconvolution of a camera's whole stack from disk to disk: time, memory and seams. Linux only.

Run `python -m benchmarks.large_stack`, which takes six minutes and 25 GB in the temporary folder,
or add `--small` for a quick look. `--commit` also times an earlier commit on the largest stack.
"""

import argparse
import contextlib
import multiprocessing
import tempfile
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import signal

import napari_ddm as ddm
from benchmarks.commits import checked_out, timer
from benchmarks.common import memory_status, rounded, seconds
from benchmarks.deconvolution import OPTICS, SPACING
from benchmarks.recorded_stacks import BEYOND, Stack, fitted_psnr, recorded, specimen
from benchmarks.tables import print_table, size
from napari_ddm.machine import usable_cores
from napari_ddm.solver.plan import make_plan
from napari_ddm.solver.request.options import make_request

PERIOD, PHOTONS = 230, 300  # pixels after which the specimen repeats itself; no tile's edge


class Outcome(NamedTuple):
    seconds: float
    peak: float  # GB, of the whole process
    added: int  # bytes of memory, beyond those that the process had
    scratch: int  # bytes in the work folder, at its fullest
    steps: int
    cuts: tuple[int, ...]  # between tiles, along x


def psf_for(planes: int) -> np.ndarray:
    return ddm.psf.widefield(*OPTICS, SPACING, planes=2 * planes + 15)


def one_period(planes: int) -> Stack:
    """Cells and filaments, blurred as if they went on for ever sideways."""
    shape, psf = (planes + 2 * BEYOND[0], PERIOD, PERIOD), psf_for(planes)
    whole = specimen("cells", shape, 100) + 3 * specimen("filaments", shape, 100)
    pads = [(n // 2, n // 2) for n in psf.shape[1:]]
    wrapped = np.pad(whole, [(0, 0), *pads], "wrap")
    seen = signal.fftconvolve(wrapped, psf, "same")[:, *(slice(a, a + PERIOD) for a, _ in pads)]
    view = slice(BEYOND[0], -BEYOND[0])
    return Stack((seen[view] / seen.max()).clip(0), whole[view].astype(np.float32))


def repeated(plane: np.ndarray, edge: int) -> np.ndarray:
    return plane[..., *np.ix_(*[np.arange(edge) % PERIOD] * 2)]


def write_stack(path: Path, period: Stack, edge: int) -> None:
    planes = (
        recorded(Stack(repeated(plane, edge), plane), PHOTONS, seed).image
        for seed, plane in enumerate(period.image)
    )
    tifffile.imwrite(path, planes, shape=(len(period.image), edge, edge), dtype=np.uint16)


def _solve(source: Path, out: Path, options: dict) -> Outcome:
    warnings.simplefilter("ignore")
    image, results = ddm.open_image(source), []
    model = ddm.Deconvolution(psf_for(len(image.data)))
    ddm.solve(np.asarray(image.data[:, :16, :16]), model, max_iter=17)  # loads the code
    options |= {"axes": "ZYX", "spacing": SPACING, "out": out, "overwrite": True}
    request = make_request(image, model, **options)
    cuts = make_plan(request, usable_cores(), request.memory or 2**40, True).grid.cuts[-1][1:-1]
    before, sizes, done = memory_status("VmRSS"), [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            with contextlib.suppress(OSError):  # files come and go
                sizes.append(sum(n.stat().st_size for n in Path(f"{out}.unfinished").rglob("*")))

    threading.Thread(target=watch, daemon=True).start()
    taken = seconds(lambda: results.append(ddm.solve(image, model, **options)))
    done.set()
    assert results[0].converged
    peak = memory_status("VmHWM")
    return Outcome(taken, peak / 1e9, peak - before, max(sizes), results[0].iterations, cuts)


def earlier_seconds(commit: str, folder: Path, planes: int, memory: str) -> float:
    """An earlier commit's time for the stack that was last written."""
    np.save(folder / "psf.npy", psf_for(planes))
    options = f"axes='ZYX', spacing={SPACING}, out='earlier.ome.zarr', memory={memory!r}"
    with timer(checked_out(commit, folder), folder) as run:
        run("image, model = ddm.open_image('stack.tif'), ddm.Deconvolution(np.load('psf.npy'))")
        run("ddm.solve(np.asarray(image.data[:, :16, :16]), model, max_iter=17)")
        return run(f"ddm.solve(image, model, {options})")


def solve(folder: Path, period: Stack, edge: int, **options) -> list[object]:
    source, out = folder / "stack.tif", folder / "result.ome.zarr"
    write_stack(source, period, edge)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        run = process.submit(_solve, source, out, options).result()
    some = slice(None, None, max(edge // 512, 1))  # planes; a large one's PSNR is not comparable
    result, truth = np.asarray(ddm.open_image(out).data[some]), repeated(period.truth[some], edge)
    voxels = len(period.image) * edge**2
    seams = []
    for cut in run.cuts:
        # The specimen is the same a period away, where no tile ends.
        away = cut - PERIOD if cut > PERIOD else cut + PERIOD
        if away < edge:
            jumps = [np.diff(result[..., at - 1 : at + 1]).std() for at in (cut, away)]
            seams.append(np.divide(*jumps))
    asked = ", ".join(f"`{name}={value!r}`" for name, value in options.items())
    row = [size((len(period.image), edge, edge)), asked, run.steps, rounded(run.seconds)]
    row += [
        f"{run.peak:.1f} GB",
        f"{run.added / voxels:.0f}, {run.scratch / voxels:.0f}",
        f"{fitted_psnr(result, truth):.1f} dB",
    ]
    print(*row, flush=True)
    return [*row, f"{max(seams):.2f}" if seams else ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--commit")
    given = parser.parse_args()
    planes, edges, budgets = (
        (4, (48, 200), ("", "70MB")) if given.small else (50, (512, 2048), ("1GB", "6GB"))
    )
    period = one_period(planes)
    with tempfile.TemporaryDirectory() as name:
        rows = [solve(Path(name), period, edges[0], tile=edges[0])]
        if not given.small:
            rows.append(solve(Path(name), period, edges[0], memory=budgets[0]))
            rows.append(solve(Path(name), period, 2 * edges[0], tile=2 * edges[0]))
        rows.append(solve(Path(name), period, edges[1], memory=budgets[1]))
        if given.commit:
            earlier = rounded(earlier_seconds(given.commit, Path(name), planes, budgets[1]))
            rows.append([rows[-1][0], f"The same in {given.commit}", "", earlier, *[""] * 4])
    header = ["Stack", "Run", "Steps", "Seconds", "Peak", "Bytes a voxel, in memory and on disk"]
    print_table("large stack", [*header, "PSNR", "Worst seam"], rows)
