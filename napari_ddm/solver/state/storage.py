"""A run's files: whether the workers see them, and the image that they add up to."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from napari_ddm.backends.base import Backend, Task
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.io.remote import Url
from napari_ddm.io.sharing import Stamp
from napari_ddm.io.stored_image import StoredImage, StoredProblem
from napari_ddm.io.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.io.work_folder import WorkFolder
from napari_ddm.models.units import Units
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.state.reading import can_work_alone
from napari_ddm.tiling.boxes import Box


def blank_image(request: Request) -> StoredImage:
    return StoredImage(request.axes.shape, request.dtype, request.axes.space)


class Storage:
    """A run's work folder, and the `image` that its tile files add up to."""

    def __init__(self, request: Request, backend: Backend, folder: WorkFolder, image: StoredImage):
        self.request, self.backend, self.folder, self.image = request, backend, folder, image

    @functools.cached_property
    def shared(self) -> bool:
        (token := self.folder.scratch / "token").touch()
        probes, output = [Stamp.of(token, writable=True).holds], self.request.output
        if output and isinstance(output.path, Url):
            probes.append(output.path.is_writable)
        return can_work_alone(self.backend, probes, output.modules if output else ())

    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        """Run tasks on the files: on the workers if they see them, and otherwise here."""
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
        """Remove the files that are neither kept nor shown."""
        states = (*kept, *(part.files for part in self.image.parts.values()))
        self.folder.keep_only({file.name for files in states for file in files.members})
