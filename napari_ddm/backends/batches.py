"""Tasks that many slots take in one call. A small tile's work is shorter than the call for it."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from napari_ddm.backends.base import SlotKey, Task, WorkerSlot

_BATCH_PIXELS = 2**21  # some 30 ms a round, and enough for the system's large pages
_LARGEST_TILE = 2**17
_BATCHES_FOR_A_WORKER = 2


@dataclass(slots=True)
class BatchTask:
    """A task that a backend may run together with those of its `kind` on other problems.

    `run` is given each member's argument and slot, and returns their answers. How the tasks are
    grouped must change none of them.
    """

    run: Callable[[Sequence[Any], Sequence[WorkerSlot]], Sequence[Any]]
    argument: Any
    kind: Hashable
    pixels: int  # of its tile

    def __call__(self, slot: WorkerSlot) -> Any:
        return self.run([self.argument], [slot])[0]


def batches(tasks: Mapping[SlotKey, Task], workers: int) -> list[list[SlotKey]]:
    """The keys, in lists that can each be given to `run_batch`."""
    found, by_kind = list[list[SlotKey]](), dict[Hashable, list[SlotKey]]()
    for key, task in tasks.items():
        if isinstance(task, BatchTask) and task.pixels <= _LARGEST_TILE:
            by_kind.setdefault((task.run, task.kind, key.tile), []).append(key)
        else:
            found.append([key])
    share = math.ceil(len(tasks) / workers / _BATCHES_FOR_A_WORKER)
    for keys in by_kind.values():
        size = min(_BATCH_PIXELS // cast(BatchTask, tasks[keys[0]]).pixels, share)
        found += [keys[start : start + size] for start in range(0, len(keys), size)]
    return found


def run_batch(tasks: Sequence[Task], slots: Sequence[WorkerSlot]) -> Sequence[Any]:
    if len(tasks) == 1:
        return [tasks[0](slots[0])]
    members = cast(Sequence[BatchTask], tasks)
    return members[0].run([each.argument for each in members], slots)
