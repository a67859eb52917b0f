"""The cells that one actor keeps."""

from collections import defaultdict
from typing import Any

import ray

from napari_ddm.backends.base import Cell, Key
from napari_ddm.backends.cluster.parcels import Parcel, pack, unpack


class Host:
    """Each command of the backend is a method here."""

    def __init__(self) -> None:
        self._cells: dict[Key, Cell] = {}
        self._owners: dict[Key, int] = {}
        self._outgoing: dict[int, list[tuple[Key, Any, Any]]] = defaultdict(list)

    def handle(self, command: Parcel, mail: list[Any]) -> tuple[Parcel, dict[int, Any]]:
        """Take in other actors' strips and obey. Returns the answer, and mail by addressee.

        Mail goes through the object store, from actor to actor: the driver sees only references.
        """
        for parcel in ray.get(mail):
            self._deliver(unpack(parcel))
        name, argument = unpack(command)
        answer = getattr(self, name)(argument)
        sent = {actor: ray.put(pack(strips)) for actor, strips in self._outgoing.items()}
        self._outgoing.clear()
        return pack(answer), sent

    def begin(self, owners: dict[Key, int]) -> None:
        self._owners = owners

    def place(self, states: dict[Key, Any]) -> None:
        self._cells.update({key: Cell(state) for key, state in states.items()})

    def run(self, tasks: dict[Key, Any]) -> dict[Key, Any]:
        reports = {key: task(self._cells[key]) for key, task in tasks.items()}
        for key in tasks:
            for name, strip in self._cells[key].take_outbox():
                addressee = Key(key.group, name)
                letter = (addressee, key.name, strip)
                if addressee in self._cells:
                    self._deliver([letter])
                else:
                    self._outgoing[self._owners[addressee]].append(letter)
        return reports

    def _deliver(self, letters: list[tuple[Key, Any, Any]]) -> None:
        for addressee, sender, strip in letters:
            self._cells[addressee].inbox.append((sender, strip))
