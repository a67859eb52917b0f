"""The tree along which commands spread to the actors, and their sums and mail come back.

Each actor heads a run of consecutive ones, which hold neighbouring tiles. So most mail turns round
low in the tree, and the root's work does not grow with the actors.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from napari_ddm.backends.base import added_up
from napari_ddm.backends.ray.parcels import Command, Parcel

Mail: TypeAlias = dict[int, list[Any]]  # references to parcels of strips, by the actor they are for

_BRANCHES = 8  # more make the tree lower, and each node slower


class Reply(NamedTuple):
    """Answers, sums and outgoing strips of one subtree of actors."""

    answers: dict[int, Parcel]  # by actor
    totals: dict[int, list[list[float]]]  # by problem, as `added_up` gives them
    mail: Mail  # for other actors


def spans_under(actors: range) -> list[range]:
    """Cut a range of actors into the ranges that the branches of its tree node lead to."""
    count = min(len(actors), _BRANCHES)
    cuts = [len(actors) * n // count for n in range(count + 1)] if count else []
    return [actors[start:stop] for start, stop in itertools.pairwise(cuts)]


def every_node(actors: range) -> Iterable[tuple[int, list[range]]]:
    """Yield each actor of the tree, and the ranges whose first actors are its children."""
    for span in spans_under(actors):
        yield span.start, spans_under(span[1:])
        yield from every_node(span[1:])


class TreeNode:
    """A node of the actors' tree. It keeps the mail for its branches until their next command."""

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
        """Join replies into one. Mail for the actors `within` waits here for their next command."""
        whole = Reply({}, {}, {})
        for reply in replies:
            whole.answers.update(reply.answers)
            for problem, numbers in reply.totals.items():
                whole.totals[problem] = added_up([*whole.totals.get(problem, ()), *numbers])
            for addressee, references in reply.mail.items():
                place = self._mail if addressee in within else whole.mail
                place.setdefault(addressee, []).extend(references)
        return whole
