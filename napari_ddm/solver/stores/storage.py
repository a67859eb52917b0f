"""A run's files and the user's: whether workers see them, and else how pixels reach them."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.base import Backend, Task
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.io.remote.addresses import Url
from napari_ddm.io.remote.sharing import Probe, Stamp, all_hold
from napari_ddm.io.source import Source
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.io.work_folder.stored_image import StoredImage, StoredProblem
from napari_ddm.io.work_folder.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.models.units import Units
from napari_ddm.solver.request.axes import InputArray, ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.tiling.boxes import Box

_Pixels: TypeAlias = Callable[[], NDArray[Any]]


def blank_image(request: Request) -> StoredImage:
    return StoredImage(request.axes.shape, request.dtype, request.axes.space)


class Storage:
    """A run's work folder, and the `image` that is assembled from its tile files."""

    def __init__(self, request: Request, backend: Backend, folder: WorkFolder, image: StoredImage):
        self.request, self.backend, self.folder, self.image = request, backend, folder, image

    @functools.cached_property
    def shared(self) -> bool:
        probes, output = [self._token.holds], self.request.output
        if output and isinstance(output.path, Url):
            probes.append(output.path.is_writable)
        return can_work_alone(self.backend, probes, output.modules if output else ())

    def is_seen_beside_workers(self) -> bool:
        """Whether the process that directs the workers can write in the work folder too."""
        return bool(self.backend.beside_workers(partial(_holds_there, self._token))())

    @functools.cached_property
    def _token(self) -> Stamp:
        (token := self.folder.scratch / "token").touch()
        return Stamp.of(token, writable=True)

    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        """Run tasks that use the work folder: on the workers if they see it, and otherwise here."""
        if self.shared:
            self.backend.share(jobs, consume)
            return
        with contextlib.closing(ThreadBackend(self.backend.monitor)) as here:
            here.connect(None)
            here.share(jobs, consume)

    def show(self, where: ProblemSlice, units: Units, files: TileFiles) -> None:
        self.image.put(where.index, StoredProblem(files, units.scale, units.offset))

    def show_file(self, where: ProblemSlice, units: Units, file: TileFile) -> None:
        part = self.image.parts.get(where.index)
        self.show(where, units, (part.files if part else TileFiles(self.folder.state)).plus([file]))

    def copy_alpha(self, cores: list[Box]) -> None:
        for number, alpha in enumerate(self.request.copied_slices()):
            files = (
                write_tile_file(
                    self.folder.state,
                    TileFile(f"alpha-{number}-{nth}", core),
                    self.request.source.read(alpha.at(core))[None],
                    thumbnails=True,
                )
                for nth, core in enumerate(cores)
            )
            self.image.put(alpha.index, StoredProblem(TileFiles(self.folder.state, tuple(files))))

    def tidy(self, kept: list[TileFiles]) -> None:
        """Remove the tile files that are neither in `kept` nor in the stored image."""
        states = (*kept, *(part.files for part in self.image.parts.values()))
        self.folder.keep_only({file.name for files in states for file in files.members})


class TileReader:
    """A reader of the image and its mask. Without a backend, all is read here."""

    def __init__(self, request: Request, backend: Backend | None = None) -> None:
        self._request = request
        self._sent = [each for each in request.sources if not (backend and is_seen(backend, each))]
        self.bytes_sent_for_a_pixel = sum(source.dtype.itemsize for source in self._sent)

    def pixels(self, index: tuple[int | slice, ...]) -> _Pixels:
        """A function that the worker calls for these pixels, which are NaN where masked."""
        image, mask = self._part(self._request.source, index), self._request.mask
        return partial(_masked, image, self._mask_part(mask, index)) if mask else image

    def _mask_part(self, array: InputArray, index: tuple[int | slice, ...]) -> _Pixels:
        part, axes = self._part(array.source, array.index(index)), self._request.axes
        lacking = [nth for nth, axis in enumerate(axes.space) if axis not in array.axes]
        return partial(_for_each_frame, part, lacking[0]) if lacking else part

    def _part(self, source: Source, index: tuple[int | slice, ...]) -> _Pixels:
        if source in self._sent or source.file is None:
            return partial(np.asarray, source.read(index))
        return partial(source.file.__getitem__, index)


def is_seen(backend: Backend, source: Source) -> bool:
    """Whether every worker can read an array by its path."""
    file = source.file
    return file is not None and can_work_alone(backend, file.probes(), file.modules)


def can_work_alone(backend: Backend, probes: Sequence[Probe], modules: Sequence[str]) -> bool:
    """Whether all workers can access some files directly. It warns of any missing library."""
    if not backend.holds_everywhere(partial(all_hold, probes)):
        return False
    if why := backend.lacking(modules):
        backend.monitor.warn(f"The workers cannot use the files themselves, which is slow. {why}")
    return not why


def _holds_there(stamp: Stamp, _: Backend) -> bool:
    return stamp.holds()


def _for_each_frame(plane: _Pixels, axis: int) -> NDArray[Any]:
    return np.expand_dims(plane(), axis)


def _masked(image: _Pixels, mask: _Pixels) -> NDArray[Any]:
    pixels = image()
    blank = np.array(np.nan, np.result_type(pixels.dtype, np.float32))
    return np.where(mask().astype(bool, copy=False), blank, pixels)
