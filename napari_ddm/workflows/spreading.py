"""Spreading a batch over a cluster: images that fit one worker go to one each, side by side."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from napari_ddm.api import final_result
from napari_ddm.backends.base import Backend, SlotKey, WorkerLostError, WorkerSlot
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.libraries import FOR_WHOLE_RUNS
from napari_ddm.checks import ERRORS, cause_of, is_bad_input
from napari_ddm.io.remote import REMOTE_MODULES
from napari_ddm.io.remote.addresses import Url, full_name, located
from napari_ddm.io.remote.sharing import Stamp, writing_probe
from napari_ddm.io.source import Source
from napari_ddm.solver.request.options import bytes_in, choose_backend
from napari_ddm.solver.stores.storage import can_work_alone
from napari_ddm.workflows.chain import Chain, ChainOutcome
from napari_ddm.workflows.step import Placement

_BYTES_FOR_A_PIXEL = 64  # enough for most models; a run that needs more works from the disk


class WorkerAnswer(NamedTuple):
    """How a chain ended on a worker, with its messages and warnings."""

    outcome: ChainOutcome | Exception
    messages: list[str]
    warnings: list[str]


def spread(
    chains: Sequence[Chain],
    placement: Placement,
    monitor: RunMonitor,
    done: Callable[[int, WorkerAnswer], None],
) -> list[int]:
    """Run images that fit one worker in parallel, one per worker; return the rest's indices."""
    left = dict.fromkeys(range(len(chains)))
    if placement.backend == "threads" or len(chains) < 2:
        return list(left)

    def take_in(number: int, answer: WorkerAnswer) -> None:
        del left[number]
        done(number, answer)
        total = len(chains)
        monitor.set_activity(f"{total - len(left)} of {total} done", 1 - len(left) / total)

    chains = list(map(_with_full_names, chains))
    with (
        contextlib.suppress(WorkerLostError),  # single runs can outlive that
        contextlib.closing(choose_backend(placement.backend)(monitor)) as backend,
    ):
        workers = backend.connect(placement.workers, len(chains))
        share = backend.memory(bytes_in(placement.memory) if placement.memory else None) // workers
        sizes = (math.prod(chain.image._shape) * _BYTES_FOR_A_PIXEL for chain in chains)
        small = [number for number, size in enumerate(sizes) if size <= share]
        if len(small) >= max(workers / 2, 2):  # or most cores would be idle
            backend.place([SlotKey(number, ()) for number in small])
            if _are_seen(backend, [chains[number] for number in small]):
                alone = Placement("threads", 1, share)
                tasks = ((n, partial(_run_on_a_worker, chains[n], alone)) for n in small)
                backend.share(tasks, take_in)
    return list(left)


def _are_seen(backend: Backend, chains: list[Chain]) -> bool:
    """Whether every worker reaches all that the chains read and write, and has the libraries."""
    files = [Source(chain.image).file for chain in chains]
    folders = {chain.target.parent: chain.target for chain in chains}
    modules = {*FOR_WHOLE_RUNS, *(module for file in files if file for module in file.modules)}
    if any(isinstance(folder, Url) for folder in folders):
        modules.update(REMOTE_MODULES)
    with contextlib.ExitStack() as stack:
        probes = [probe for file in files if file for probe in file.probes()]
        others = map(
            Path, {path for chain in chains for step in chain.steps for path in step.files.values()}
        )
        probes += [Stamp.of(path).holds for path in others if path.exists()]
        probes += [stack.enter_context(writing_probe(each)) for each in folders.values()]
        return can_work_alone(backend, probes, sorted(modules))


def _with_full_names(chain: Chain) -> Chain:
    """A copy of the chain with absolute file paths."""
    steps = tuple(step.with_files(full_name) for step in chain.steps)
    return replace(chain, steps=steps, target=located(full_name(str(chain.target))))


def _run_on_a_worker(chain: Chain, placement: Placement, _: WorkerSlot) -> WorkerAnswer:
    monitor = RunMonitor().child()
    outcome: ChainOutcome | Exception
    try:
        outcome = chain.run(placement, monitor, lambda _, request, own: final_result(request, own))
    except ERRORS as error:  # as a plain error, since the client may lack the library of this one
        outcome = (ValueError if is_bad_input(error) else RuntimeError)(cause_of(error))
    return WorkerAnswer(outcome, monitor.messages, monitor.warnings)
