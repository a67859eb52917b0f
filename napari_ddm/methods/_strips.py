"""The strips of pixels that neighbouring tiles send each other."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import WorkerSlot
from napari_ddm.tiling.boxes import Box
from napari_ddm.tiling.grid import Place, Tile


class Strips:
    """Views of a tile's array for halo exchange: the strips that it sends and receives."""

    def __init__(
        self,
        tile: Tile,
        array: NDArray[Any],
        owned: Callable[[Place], Box] = lambda place: place.core,
    ) -> None:
        self.sent = tile.views(array, lambda other: owned(tile) & other.domain)
        self.received = tile.views(array, lambda other: owned(other) & tile.domain)

    def send(self, slot: WorkerSlot) -> None:
        slot.outbox.extend((name, strip.copy()) for name, strip in self.sent.items())

    def receive(self, slot: WorkerSlot) -> None:
        for sender, strip in slot.take_inbox():
            self.received[sender][...] = strip


@dataclass
class Face:
    """A tile's copy of the values on a face that it shares, and the multiplier that ties the two.

    Both tiles keep the multiplier, and update it alike. The jump is the lower tile's copy less the
    upper tile's; `sign` is 1 on the lower tile and −1 on the upper.
    """

    copy: NDArray[Any]
    sign: int
    multiplier: NDArray[Any]
    gain: float = 1.0  # multiplies the multiplier's step

    def __post_init__(self) -> None:
        self.jump = np.zeros_like(self.copy)

    def update(self, other_copy: NDArray[Any], step: float) -> None:
        """Take Chambolle and Pock's dual step on the multiplier, with 2 · jump − the last jump."""
        jump = self.sign * (self.copy - other_copy)
        self.multiplier += step * self.gain * (2 * jump - self.jump)
        self.jump = jump


class Interfaces:
    """The faces of a tile, by neighbour. `iterate` is the stack of the primal and the duals."""

    def __init__(self, tile: Tile, iterate: NDArray[Any], faces: dict[Any, Face]) -> None:
        self.faces, self._strips = faces, Strips(tile, iterate)

    def send(self, slot: WorkerSlot) -> None:
        for name, strip in self._strips.sent.items():
            face = self.faces.get(name)
            slot.outbox.append((name, (strip.copy(), face.copy.copy() if face else None)))

    @contextlib.contextmanager
    def updated(self, slot: WorkerSlot, step: float) -> Iterator[None]:
        """Update the multipliers. Inside the `with`, the rim holds the neighbours' values."""
        letters = dict(slot.take_inbox())
        for name, face in self.faces.items():
            face.update(letters[name][1], step)
        own = {name: rim.copy() for name, rim in self._strips.received.items()}
        for name, rim in self._strips.received.items():
            rim[...] = letters[name][0]
        yield
        for name, rim in self._strips.received.items():
            rim[...] = own[name]
