"""Deconvolution of a camera's whole stack from disk to disk: time, memory and seams. Linux only.

Run `python -m benchmarks.large_stack`, which takes twenty minutes and 35 GB in the temporary
folder, or add `--small` for a quick look.
"""

import argparse
import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import signal

import napari_ddm as ddm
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
    taken = seconds(lambda: results.append(ddm.solve(image, model, **options)))
    assert results[0].converged
    return Outcome(taken, memory_status("VmHWM") / 1e9, results[0].iterations, cuts)


def solve(folder: Path, period: Stack, edge: int, **options) -> list[object]:
    source, out = folder / "stack.tif", folder / "result.ome.zarr"
    write_stack(source, period, edge)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        run = process.submit(_solve, source, out, options).result()
    some = slice(None, None, max(edge // 512, 1))  # planes; a large one's PSNR is not comparable
    result, truth = np.asarray(ddm.open_image(out).data[some]), repeated(period.truth[some], edge)
    nanoseconds = run.seconds / (len(period.image) * edge**2) * 1e9
    seams = []
    for cut in run.cuts:
        # The specimen is the same a period away, where no tile ends.
        away = cut - PERIOD if cut > PERIOD else cut + PERIOD
        if away < edge:
            jumps = [np.diff(result[..., at - 1 : at + 1]).std() for at in (cut, away)]
            seams.append(np.divide(*jumps))
    asked = ", ".join(f"`{name}={value!r}`" for name, value in options.items())
    row = [size((len(period.image), edge, edge)), asked, run.steps, rounded(run.seconds)]
    row += [rounded(nanoseconds), f"{run.peak:.1f} GB", f"{fitted_psnr(result, truth):.1f} dB"]
    print(*row, flush=True)
    return [*row, f"{max(seams):.2f}" if seams else ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    planes, edges, budgets = (
        (4, (48, 200), ("", "70MB")) if small else (50, (512, 2048), ("1GB", "6GB"))
    )
    period = one_period(planes)
    with tempfile.TemporaryDirectory() as name:
        others = () if small else ({"tile": edges[0] // 2}, {"memory": budgets[0]})
        rows = [solve(Path(name), period, edges[0], **n) for n in ({"tile": edges[0]}, *others)]
        rows.append(solve(Path(name), period, edges[1], memory=budgets[1]))
    header = "Stack", "Run", "Steps", "Seconds", "ns for a voxel", "Peak", "PSNR", "Worst seam"
    print_table("large stack", header, rows)
