"""A batch of whole runs. On a cluster, those that fit one worker go to one each, side by side."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from napari_ddm.backends.base import Backend, SlotKey, WorkerLostError, WorkerSlot
from napari_ddm.backends.choice import choose_backend
from napari_ddm.backends.cluster.libraries import FOR_WHOLE_RUNS
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.remote import REMOTE_MODULES, Location, Url
from napari_ddm.io.sharing import Stamp, writing_probe
from napari_ddm.io.source import Source
from napari_ddm.solver.request.options import bytes_in
from napari_ddm.solver.state.reading import can_work_alone

_BYTES_FOR_A_PIXEL = 64  # enough for most models; a run that needs more works from the disk


class BatchItem(NamedTuple):
    """One image of a batch."""

    image: OpenedImage
    output: Location
    # It is given the options of `solve` that say where to run, and must be picklable.
    work: Callable[[dict[str, Any]], Any]
    other_files: tuple[str, ...] = ()  # that the work reads


def spread(
    items: Sequence[BatchItem],
    place: dict[str, Any],
    monitor: RunMonitor,
    done: Callable[[int, Any, list[str]], None],
) -> list[int]:
    """Do what suits single workers, and return the numbers of the items that are left.

    `place` has `backend`, `workers` and `memory`. `done` gets an item's number, what its work
    returned, and its warnings.
    """
    left = dict.fromkeys(range(len(items)))
    if place["backend"] == "threads" or len(items) < 2:
        return list(left)

    def take_in(number: int, answer: tuple[Any, list[str]]) -> None:
        del left[number]
        done(number, *answer)
        monitor.report(f"{len(items) - len(left)} of {len(items)} done", 1 - len(left) / len(items))

    with (
        contextlib.suppress(WorkerLostError),  # single runs can outlive that
        contextlib.closing(choose_backend(place["backend"])(monitor)) as backend,
    ):
        workers = backend.connect(place["workers"], len(items))
        share = backend.memory(place["memory"] and bytes_in(place["memory"])) // workers
        sizes = (math.prod(item.image._shape) * _BYTES_FOR_A_PIXEL for item in items)
        small = [number for number, size in enumerate(sizes) if size <= share]
        if len(small) >= max(workers / 2, 2):  # or most cores would be idle
            backend.place([SlotKey(number, ()) for number in small])
            if _are_seen(backend, [items[number] for number in small]):
                alone = {"backend": "threads", "workers": 1, "memory": share}
                backend.share(((n, partial(_do, items[n].work, alone)) for n in small), take_in)
    return list(left)


def _are_seen(backend: Backend, items: list[BatchItem]) -> bool:
    files = [Source(item.image).file for item in items]
    folders = {item.output.parent: item.output for item in items}
    modules = {*FOR_WHOLE_RUNS, *REMOTE_MODULES * any(isinstance(f, Url) for f in folders)}
    modules |= {module for file in files if file for module in file.modules}
    with contextlib.ExitStack() as stack:
        probes = [probe for file in files if file for probe in file.probes()]
        others = map(Path, {path for item in items for path in item.other_files})
        probes += [Stamp.of(path).holds for path in others if path.exists()]
        probes += [stack.enter_context(writing_probe(each)) for each in folders.values()]
        return can_work_alone(backend, probes, sorted(modules))


def _do(work: Any, place: dict[str, Any], _: WorkerSlot) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        return work(place), [str(each.message) for each in caught]
