"""The slots that one actor keeps."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from napari_ddm.backends.base import BroadcastTask, SlotKey, Task, WorkerSlot, added_up
from napari_ddm.backends.ray.parcels import Command, pack, unpack
from napari_ddm.backends.ray.ray_api import answer_to, ray
from napari_ddm.backends.ray.tree import Mail, Reply, TreeNode


class SlotHost:
    """An actor's slots, and its place in the tree. Each command of the backend is a method here."""

    def __init__(self, number: int, branches: Sequence[tuple[range, Any]]) -> None:
        self._number, self._node = number, TreeNode(branches)
        self._span = range(number, branches[-1][0].stop if branches else number + 1)
        self._slots: dict[int, dict[Any, WorkerSlot]] = {}  # by problem and tile
        self._owners: dict[SlotKey, int] = {}
        self._outgoing: dict[int, list[tuple[SlotKey, Any, Any]]] = defaultdict(list)
        self._totals: dict[int, Any] = {}

    def handle(self, commands: Sequence[Command], mail: Mail) -> Reply:
        """Forward other actors' commands, take in the strips that have come, and run our own.

        Strips go through the object store, from actor to actor: the tree sees only references.
        """
        self._node.post(mail)
        below = self._node.pass_on(commands)
        for parcel in ray.get(self._node.take_mail(self._span[:1]).get(self._number, [])):
            self._deliver(unpack(parcel))
        answers, self._totals = {}, {}
        for method, argument in (unpack(each) for span, each in commands if self._number in span):
            try:
                answer = method(self, argument)
            except OSError as error:  # a full disk or a bad file, which is the user's to mend
                answer = error
            if answer is not None:
                answers[self._number] = pack(answer)
        sent = {actor: [ray.put(pack(strips))] for actor, strips in self._outgoing.items()}
        self._outgoing.clear()
        replies = [Reply(answers, self._totals, sent), *map(answer_to, below)]
        return self._node.merged(replies, self._span)

    def begin(self, owners: dict[SlotKey, int]) -> None:
        self._owners = owners
        for key in (key for key, owner in owners.items() if owner == self._number):
            self._slots.setdefault(key.problem, {})[key.tile] = WorkerSlot(None)

    def check(self, probe: Callable[[], bool]) -> bool:
        return probe()

    def run_alone(self, task: Task) -> tuple[Any]:
        return (task(WorkerSlot(None)),)

    def run(self, tasks: dict[SlotKey, Any]) -> dict[SlotKey, Any]:
        reports = {key: task(self._slots[key.problem][key.tile]) for key, task in tasks.items()}
        for problem, tile in tasks:
            self._send(problem, tile)
        return reports

    def broadcast(self, orders: dict[int, BroadcastTask]) -> None:
        for problem, order in orders.items():
            slots = self._slots.get(problem, {})
            tiles = [tile for tile in slots if order.tiles is None or tile in order.tiles]
            if total := added_up([order.run(slots[tile]) for tile in tiles]):
                self._totals[problem] = total
            for tile in tiles:
                self._send(problem, tile)

    def _send(self, problem: int, tile: Any) -> None:
        for name, strip in self._slots[problem][tile].take_outbox():
            letter = (addressee := SlotKey(problem, name), tile, strip)
            if name in self._slots[problem]:
                self._deliver([letter])
            else:
                self._outgoing[self._owners[addressee]].append(letter)

    def _deliver(self, letters: list[tuple[SlotKey, Any, Any]]) -> None:
        for (problem, tile), sender, strip in letters:
            self._slots[problem][tile].inbox.append((sender, strip))
