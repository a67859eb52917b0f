"""The slots that one actor keeps."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import ray

from napari_ddm.backends.base import SlotKey, Task, WorkerSlot
from napari_ddm.backends.cluster.parcels import Parcel, pack, unpack


class Host:
    """An actor's slots. Each command of the backend is a method here."""

    def __init__(self) -> None:
        self._slots: dict[SlotKey, WorkerSlot] = defaultdict(lambda: WorkerSlot(None))
        self._owners: dict[SlotKey, int] = {}
        self._outgoing: dict[int, list[tuple[SlotKey, Any, Any]]] = defaultdict(list)

    def handle(self, command: Parcel, mail: list[Any]) -> tuple[Parcel, dict[int, Any]]:
        """Take in other actors' strips and obey. Returns the answer, and mail by addressee.

        Mail goes through the object store, from actor to actor: the driver sees only references.
        """
        for parcel in ray.get(mail):
            self._deliver(unpack(parcel))
        name, argument = unpack(command)
        try:
            answer = getattr(self, name)(argument)
        except OSError as error:  # a full disk or a bad file, which is the user's to mend
            answer = error
        sent = {actor: ray.put(pack(strips)) for actor, strips in self._outgoing.items()}
        self._outgoing.clear()
        return pack(answer), sent

    def begin(self, owners: dict[SlotKey, int]) -> None:
        self._owners = owners

    def ask(self, probe: Callable[[], bool]) -> bool:
        return probe()

    def do(self, task: Task) -> Any:
        return task(WorkerSlot(None))

    def run(self, tasks: dict[SlotKey, Any]) -> dict[SlotKey, Any]:
        reports = {key: task(self._slots[key]) for key, task in tasks.items()}
        for key in tasks:
            for name, strip in self._slots[key].take_outbox():
                addressee = SlotKey(key.problem, name)
                letter = (addressee, key.tile, strip)
                if addressee in self._slots:
                    self._deliver([letter])
                else:
                    self._outgoing[self._owners[addressee]].append(letter)
        return reports

    def _deliver(self, letters: list[tuple[SlotKey, Any, Any]]) -> None:
        for addressee, sender, strip in letters:
            self._slots[addressee].inbox.append((sender, strip))
