"""A batch of whole runs. On a cluster, those that fit one worker go to one each, side by side."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from napari_ddm.backends.base import Backend, SlotKey, WorkerLostError, WorkerSlot
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.libraries import FOR_WHOLE_RUNS
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.remote import REMOTE_MODULES
from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.remote.sharing import Stamp, writing_probe
from napari_ddm.io.source import Source
from napari_ddm.solver.request.options import bytes_in, choose_backend
from napari_ddm.solver.stores.storage import can_work_alone
from napari_ddm.workflows.step import Placement

_BYTES_FOR_A_PIXEL = 64  # enough for most models; a run that needs more works from the disk


class BatchItem(NamedTuple):
    """One image of a batch."""

    image: OpenedImage
    output: Location
    work: Callable[[Placement], Any]  # must be picklable
    other_files: tuple[str, ...] = ()  # that the work reads


def spread(
    items: Sequence[BatchItem],
    placement: Placement,
    monitor: RunMonitor,
    done: Callable[[int, Any], None],
) -> list[int]:
    """Run the items that fit one worker side by side, and return the numbers of the rest.

    `done` gets an item's number, and what its work returned.
    """
    left = dict.fromkeys(range(len(items)))
    if placement.backend == "threads" or len(items) < 2:
        return list(left)

    def take_in(number: int, answer: Any) -> None:
        del left[number]
        done(number, answer)
        total = len(items)
        monitor.set_activity(f"{total - len(left)} of {total} done", 1 - len(left) / total)

    with (
        contextlib.suppress(WorkerLostError),  # single runs can outlive that
        contextlib.closing(choose_backend(placement.backend)(monitor)) as backend,
    ):
        workers = backend.connect(placement.workers, len(items))
        share = backend.memory(bytes_in(placement.memory) if placement.memory else None) // workers
        sizes = (math.prod(item.image._shape) * _BYTES_FOR_A_PIXEL for item in items)
        small = [number for number, size in enumerate(sizes) if size <= share]
        if len(small) >= max(workers / 2, 2):  # or most cores would be idle
            backend.place([SlotKey(number, ()) for number in small])
            if _are_seen(backend, [items[number] for number in small]):
                alone = Placement("threads", 1, share)
                tasks = ((n, partial(_run_item, items[n].work, alone)) for n in small)
                backend.share(tasks, take_in)
    return list(left)


def _are_seen(backend: Backend, items: list[BatchItem]) -> bool:
    """Whether every worker reaches all that the items read and write, and has the libraries."""
    files = [Source(item.image).file for item in items]
    folders = {item.output.parent: item.output for item in items}
    modules = {*FOR_WHOLE_RUNS, *(module for file in files if file for module in file.modules)}
    if any(isinstance(folder, Url) for folder in folders):
        modules.update(REMOTE_MODULES)
    with contextlib.ExitStack() as stack:
        probes = [probe for file in files if file for probe in file.probes()]
        others = map(Path, {path for item in items for path in item.other_files})
        probes += [Stamp.of(path).holds for path in others if path.exists()]
        probes += [stack.enter_context(writing_probe(each)) for each in folders.values()]
        return can_work_alone(backend, probes, sorted(modules))


def _run_item(work: Callable[[Placement], Any], placement: Placement, _: WorkerSlot) -> Any:
    return work(placement)
