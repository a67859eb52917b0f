"""A cluster that is far away or large: the cost of a slow line, and the director's own work.

Run `python -m benchmarks.far_cluster`, which takes ten minutes and most of the memory, or add
`--small` for a quick look. It ends with projections for 1 TB, from the costs that it measured.
"""

import argparse
import contextlib
import dataclasses
import math
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import napari_ddm as ddm
from benchmarks.common import noisy_image, rounded, spread
from benchmarks.loopback_cluster import delayed, processes, running_cluster
from benchmarks.tables import print_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.address import Address, private_environment
from napari_ddm.backends.ray.grants import WORKER_BYTES
from napari_ddm.solver.loop import rounds
from napari_ddm.solver.plan import disk_needed, make_plan
from napari_ddm.solver.request.options import make_request

MODEL, DELAY = ddm.ROF(0.1), 0.06
# The projection's job and cluster: a tile for each core.
VOXELS, STEPS, EXCHANGE, TILE, OVERLAP = 0.5e12, 64, 8, 496, 18
NODES, CORES, NETWORK, STORAGE = 64, 64, 25e9 / 8, 20e9
PLANES, DECONVOLUTION_STEPS, NODE_BYTES = 50, 96, 256 * 10**9
SHARD_BYTES, FILE_SECONDS = 2**28, 0.01


class Timing(NamedTuple):
    start: float  # seconds to the end of the first round
    round: float  # seconds for a later round, as the client sees it
    directing: float  # of the director's processor time, for such a round
    idling: float  # the part of that which Ray's own threads would take with nothing to direct


def timed(cluster: Any, address: str, image: Any, seconds: float, **options: Any) -> Timing:
    backend = dataclasses.replace(Address.parse(address), token=cluster["token"])
    request = make_request(image, MODEL, backend=backend, tol=0, max_iter=10**9, **options)
    marks, begun = [], time.perf_counter()
    with contextlib.closing(rounds(request, RunMonitor())) as results:
        for result in results:
            used = sum(processes(cluster, "ray::Directing")[-1].cpu_times()[:2])
            marks.append((time.perf_counter(), used, len(result.history)))
            if marks[2:] and marks[-1][0] > marks[1][0] + seconds:
                time.sleep(pause := max(seconds, 0.1))
                idle = (
                    sum(processes(cluster, "ray::Directing")[-1].cpu_times()[:2]) - used
                ) / pause
                break
    wall, used, count = np.subtract(marks[-1], marks[1])
    return Timing(marks[0][0] - begun, wall / count, used / count, idle * wall / count)


def slow_line(cluster: Any, actors: int, edge: int, seconds: float, repeats: int) -> None:
    image, ratios = noisy_image((edge, edge)), []
    for _ in range(repeats):
        times = []
        for delay in (0, DELAY):
            with delayed(cluster["client"], delay) as address:
                times.append(timed(cluster, address, image, seconds, workers=actors).round)
        ratios.append(times[1] / times[0])
    header = "Actors", "Delay each way", "Time for a step, in that with no delay"
    print_table(None, header, [[actors, f"{DELAY * 1e3:.0f} ms", spread(ratios)]])


def directing(cluster: Any, actors: int, side: int, seconds: float) -> Timing:
    image = noisy_image((64 * side, 64 * side))
    return timed(cluster, cluster["client"], image, seconds, workers=actors, tile=64)


def print_rounds(timings: dict[tuple[int, int], Timing]) -> None:
    rows = (
        [
            f"{side**2:,}",
            actors,
            *(rounded(1e3 * n) for n in (each.directing, each.idling, each.round)),
        ]
        for (actors, side), each in timings.items()
    )
    times = "The director's processor time for a round, ms", "Of that, idling", "The whole round"
    print_table(None, ["Tiles", "Actors", *times], rows)


def project(edge: int, few: Timing, many: Timing, actors: int) -> None:
    shape, options = (edge // 4, edge, edge), {"workers": 1, "tol": 0, "max_iter": 160}
    history = ddm.solve(noisy_image(shape), MODEL, axes="ZYX", tile=shape, **options).history
    step = float(np.median(np.diff([each.seconds for each in history]))) / 16 / math.prod(shape)
    share, held = VOXELS / NODES / CORES, (1 + OVERLAP / TILE) ** 3
    strips, levels = 16 * share * (held - 1), math.ceil(math.log(NODES * CORES, 8))
    files = 2 * NODES * CORES + VOXELS * 4 * 8 / 7 / SHARD_BYTES
    # Starting an actor costs the director no more than a round of all costs for each.
    parts = {
        "Start-up, with the nodes up: as for 2 actors, and each actor's share of a round": (
            few.start + NODES * CORES * many.round / actors
        ),
        f"{STEPS} steps, at the measured {step * 1e9:.1f} ns a voxel": STEPS * step * share * held,
        f"{STEPS // EXCHANGE} exchanges: {levels} levels of the director's time, and the strips": (
            STEPS / EXCHANGE * (levels * many.directing + strips * CORES / NETWORK)
        ),
        "Reading the input, and writing the result as state and as a pyramid": (
            VOXELS * (2 * held + 4 * (2 + 2 * 8 / 7)) / STORAGE
        ),
        "One checkpoint, of 16 bytes a voxel": VOXELS * 16 / STORAGE,
        f"{round(files, -3):,.0f} tile files and shards": files * FILE_SECONDS,
    }
    print_projection("ROF in memory", parts)


def task_seconds(cluster: Any, side: int) -> float:
    """The director's processor time for each tile of a round on disk."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        options = {"workers": 2, "tile": 64, "memory": "2MB", "out": Path(folder, "a.zarr")}
        image = noisy_image((64 * side, 64 * side))
        return timed(cluster, cluster["client"], image, 0, **options).directing / side**2


def project_deconvolution(edge: int, for_a_task: float) -> None:
    """The product's own plan for a widefield stack, at the pace of a small one."""
    psf = ddm.psf.widefield(1.4, 0.52, 1.515, (0.3, 0.1, 0.1), planes=2 * PLANES + 15)
    model, options = ddm.Deconvolution(psf, 0.01, border="open"), {"axes": "ZYX", "workers": 1}
    sample = 100 * noisy_image((edge // 8, edge, edge)).clip(0)
    history = ddm.solve(sample, model, tol=0, max_iter=48, **options).history
    extent = make_request(sample, model, **options).structure.extent.size
    step = (history[-1].seconds - history[0].seconds) / (48 - history[0].iterations) / extent
    side = round(math.sqrt(VOXELS / PLANES))
    request = make_request(np.broadcast_to(np.uint16(0), (PLANES, side, side)), model, out="a.zarr")
    plan = make_plan(request, NODES * CORES, NODES * NODE_BYTES, shares_transforms=False)
    held = math.prod(map(sum, plan.grid.domain_lengths()))
    passes, state = DECONVOLUTION_STEPS // 16, 4 * request.mutable_fields
    moved = passes * state * (held + request.structure.extent.size)
    parts = {
        f"{DECONVOLUTION_STEPS} steps, at the measured {step * 1e9:.0f} ns a voxel": (
            DECONVOLUTION_STEPS * step * held / NODES / CORES
        ),
        f"Reading and writing the state in {passes} passes": moved / STORAGE,
        f"The director's time for {round(plan.grid.count, -3):,} tiles, thrice a pass": (
            3 * passes * plan.grid.count * for_a_task
        ),
        "Reading the input, and writing the result": VOXELS * (3 * 2 + 4 * (2 + 8 / 7)) / STORAGE,
    }
    print_projection(
        f"deconvolution with {disk_needed(request, plan) / 1e12:.0f} TB of disk", parts
    )


def print_projection(name: str, parts: dict[str, float]) -> None:
    whole = parts | {"In all": sum(parts.values())}
    rows = ([part, f"{float(f'{value / 60:.1g}'):g}"] for part, value in whole.items())
    print_table(None, [f"Projection for 1 TB: {name}", "Minutes"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    most = (
        2 if small else int(min(0.8 * psutil.virtual_memory().available / (2 * WORKER_BYTES), 256))
    )
    with tempfile.TemporaryDirectory() as home:
        environment = private_environment(Path(home))
        environment["RAY_prestart_worker_first_driver"] = "0"  # or each core starts one at once
        with running_cluster(environment, cores=(0, most)) as cluster:
            cluster["token"] = environment["RAY_AUTH_TOKEN"]
            slow_line(cluster, *((2, 256, 0, 1) if small else (12, 2048, 15, 2)))
            cases = [(2, 4)] if small else [(2, 4), (2, 16), (2, 64), (most, 16)]
            timings = {case: directing(cluster, *case, 0 if small else 8) for case in cases}
            for_a_task = task_seconds(cluster, 8 if small else 16)
    print_rounds(timings)
    few, many = timings[cases[0]], timings[cases[-1]]
    project(32 if small else 340, few, many, most)
    project_deconvolution(64 if small else 256, for_a_task)
