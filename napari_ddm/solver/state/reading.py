"""The way of a tile's inputs to its worker: by path if it sees their files, or else by value."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend
from napari_ddm.io.sharing import Probe, all_hold
from napari_ddm.io.source import Source
from napari_ddm.local_solvers.tile_state import TileInputs
from napari_ddm.solver.request.input_arrays import InputArray
from napari_ddm.solver.request.options import Request

_Pixels: TypeAlias = Callable[[], NDArray[Any]]


class TileReader:
    """A reader of the image and its per-pixel inputs. Without a backend, all is read here."""

    def __init__(self, request: Request, backend: Backend | None = None) -> None:
        self._request = request
        self._sent = [each for each in request.sources if not (backend and is_seen(backend, each))]
        self.bytes_sent_for_a_pixel = sum(source.dtype.itemsize for source in self._sent)

    def inputs(self, index: tuple[int | slice, ...]) -> Callable[[], TileInputs]:
        """A function that the worker calls."""
        request = self._request
        mask, local_weight = (
            self._input(each, index) if each else None
            for each in (request.mask, request.local_weight)
        )
        return partial(_combined, self._part(request.source, index), mask, local_weight)

    def _input(self, array: InputArray, index: tuple[int | slice, ...]) -> _Pixels:
        part, axes = self._part(array.source, array.index(index)), self._request.axes
        lacking = [nth for nth, axis in enumerate(axes.space) if axis not in array.axes]
        return partial(_for_each_frame, part, lacking[0]) if lacking else part

    def _part(self, source: Source, index: tuple[int | slice, ...]) -> _Pixels:
        if source in self._sent or source.file is None:
            return partial(np.asarray, source.read(index))
        return partial(source.file.__getitem__, index)


def is_seen(backend: Backend, source: Source) -> bool:
    """Whether every worker can read it by its path."""
    file = source.file
    return file is not None and can_work_alone(backend, file.probes(), file.modules)


def can_work_alone(backend: Backend, probes: Sequence[Probe], modules: Sequence[str]) -> bool:
    """Whether the workers reach some files. If only a library is in their way, a notice says so."""
    if not backend.holds_everywhere(partial(all_hold, probes)):
        return False
    if why := backend.lacking(modules):
        backend.monitor.notify(f"The workers cannot use the files themselves, which is slow. {why}")
    return not why


def _for_each_frame(plane: _Pixels, axis: int) -> NDArray[Any]:
    return np.expand_dims(plane(), axis)


def _combined(image: _Pixels, mask: _Pixels | None, local_weight: _Pixels | None) -> TileInputs:
    pixels = image()
    if mask:
        blank = np.array(np.nan, np.result_type(pixels.dtype, np.float32))
        pixels = np.where(mask().astype(bool, copy=False), blank, pixels)
    if local_weight is None:
        return TileInputs(pixels)
    return TileInputs(pixels, np.broadcast_to(local_weight(), pixels.shape))
