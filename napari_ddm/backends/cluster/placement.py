"""The choice of which actor keeps which slot."""

import itertools
from collections import Counter
from collections.abc import Sequence

from napari_ddm.backends.base import SlotKey

_MOST_UNEVEN = 1.34  # times the work of the busiest actor, that whole problems may cost


def owners_of(keys: Sequence[SlotKey], nodes: Sequence[str], headroom: float) -> dict[SlotKey, int]:
    """Each problem stays on one actor, or else on one node, if that leaves the shares nearly even.

    `nodes` names each actor's, and those of one node follow each other. `headroom` is how many
    times an even share fits into an actor's memory.
    """
    actors = range(len(nodes))
    by_node = [list(own) for _, own in itertools.groupby(actors, nodes.__getitem__)]
    even = _spread(keys, actors)
    for groups in ([[actor] for actor in actors], by_node):
        owners = _whole(keys, groups)
        if _most(owners) <= min(_MOST_UNEVEN, headroom) * _most(even):
            return owners
    return even


def _whole(keys: Sequence[SlotKey], groups: list[list[int]]) -> dict[SlotKey, int]:
    problems = [list(own) for _, own in itertools.groupby(keys, lambda key: key.problem)]
    actors, owners = groups[-1][-1] + 1, dict[SlotKey, int]()
    for group in groups:
        start, stop = (round(n * len(problems) / actors) for n in (group[0], group[-1] + 1))
        owners |= _spread([key for own in problems[start:stop] for key in own], group)
    return owners


def _spread(keys: Sequence[SlotKey], actors: Sequence[int]) -> dict[SlotKey, int]:
    return {key: actors[n * len(actors) // len(keys)] for n, key in enumerate(keys)}


def _most(owners: dict[SlotKey, int]) -> int:
    return max(Counter(owners.values()).values())
