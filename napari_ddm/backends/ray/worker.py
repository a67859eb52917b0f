"""A Ray worker's tile slots, and the actor tree that relays commands, sums and border strips.

Each actor heads a run of consecutive ones, which hold neighbouring tiles. So most mail turns round
low in the tree, and the root's work does not grow with the actors.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from napari_ddm.backends.base import BroadcastTask, SlotKey, Task, WorkerSlot, added_up
from napari_ddm.backends.ray.parcels import Command, Parcel, pack, unpack
from napari_ddm.backends.ray.ray_api import answer_to, ray

Mail: TypeAlias = dict[int, list[Any]]  # references to parcels of strips, by the actor they are for

_BRANCHES = 8  # more make the tree lower, and each node slower


class Reply(NamedTuple):
    """The results, sums and outgoing border strips that one subtree of actors returns."""

    answers: dict[int, Parcel]  # by actor
    totals: dict[int, list[list[float]]]  # by problem, as `added_up` gives them
    mail: Mail  # for other actors


def spans_under(actors: range) -> list[range]:
    """Split a range of actors into nearly equal subranges, one for each child of a tree node."""
    count = min(len(actors), _BRANCHES)
    cuts = [len(actors) * n // count for n in range(count + 1)] if count else []
    return [actors[start:stop] for start, stop in itertools.pairwise(cuts)]


def every_node(actors: range) -> Iterable[tuple[int, list[range]]]:
    """Walk the actor tree, yielding each actor and the actor ranges that its children head."""
    for span in spans_under(actors):
        yield span.start, spans_under(span[1:])
        yield from every_node(span[1:])


class TreeNode:
    """A node of the actors' command relay tree. It holds border strips until the next command."""

    def __init__(self, branches: Sequence[tuple[range, Any]]) -> None:
        self._branches = branches
        self._mail: Mail = defaultdict(list)

    def post(self, mail: Mail) -> None:
        for addressee, references in mail.items():
            self._mail[addressee] += references

    def take_mail(self, actors: range) -> Mail:
        return {each: self._mail.pop(each) for each in list(self._mail) if each in actors}

    def pass_on(self, commands: Sequence[Command]) -> list[Any]:
        calls = []
        for span, actor in self._branches:
            if own := [c for c in commands if c[0].start < span.stop and span.start < c[0].stop]:
                calls.append(actor.handle.remote(own, self.take_mail(span)))
        return calls

    def merged(self, replies: Iterable[Reply], within: range) -> Reply:
        """Merge replies. Strips for the actors `within` are buffered until their next command."""
        whole = Reply({}, {}, {})
        for reply in replies:
            whole.answers.update(reply.answers)
            for problem, numbers in reply.totals.items():
                whole.totals[problem] = added_up([*whole.totals.get(problem, ()), *numbers])
            for addressee, references in reply.mail.items():
                place = self._mail if addressee in within else whole.mail
                place.setdefault(addressee, []).extend(references)
        return whole


class SlotHost:
    """A worker actor's tile slots and relay-tree node, with a method for each backend command."""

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
