"""A run's files: whether the workers see them, and the image that they add up to."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from napari_ddm.backends.base import Backend, Task
from napari_ddm.backends.threads import ThreadBackend
from napari_ddm.io.sharing import Stamp
from napari_ddm.io.stored_image import StoredImage, StoredProblem
from napari_ddm.io.tile_files import TileFile, TileFiles, write_tile_file
from napari_ddm.io.work_folder import WorkFolder
from napari_ddm.solver.driver.problem import Problem
from napari_ddm.solver.request.options import Request
from napari_ddm.tiling.grid import Tile


def blank_image(request: Request) -> StoredImage:
    return StoredImage(request.axes.shape, request.dtype, request.axes.space)


class Storage:
    def __init__(
        self, request: Request, backend: Backend, folder: WorkFolder, image: StoredImage
    ) -> None:
        self._request, self._backend = request, backend
        self.folder, self.image = folder, image

    @functools.cached_property
    def shared(self) -> bool:
        (token := self.folder.scratch / "token").touch()
        modules = ("zarr",) if self._request.output else ()
        return self._backend.holds_everywhere(Stamp.of(token, modules, writable=True).holds)

    def share(self, jobs: Iterator[tuple[Any, Task]], consume: Callable[[Any, Any], None]) -> None:
        """Run tasks on the files: on the workers if they see them, and otherwise here."""
        if self.shared:
            self._backend.share(jobs, consume)
            return
        with contextlib.closing(ThreadBackend(self._backend.monitor)) as here:
            here.connect(None)
            here.share(jobs, consume)

    def show(self, problems: list[Problem], states: list[TileFiles]) -> None:
        for problem, files in zip(problems, states, strict=True):
            units = problem.energy.result_units
            self.image.put(problem.slice.index, StoredProblem(files, units.scale, units.offset))

    def show_file(self, problem: Problem, file: TileFile) -> None:
        part = self.image.parts.get(problem.slice.index)
        files = part.files if part else TileFiles(self.folder.state)
        self.show([problem], [files.plus([file])])

    def copy_alpha(self, tiles: list[Tile]) -> None:
        for number, alpha in enumerate(self._request.copied_slices()):
            files = (
                write_tile_file(
                    self.folder.state,
                    TileFile(f"alpha-{number}-{nth}", tile.core),
                    self._request.source.read(alpha.at(tile.core))[None],
                    thumbnails=True,
                )
                for nth, tile in enumerate(tiles)
            )
            self.image.put(alpha.index, StoredProblem(TileFiles(self.folder.state, tuple(files))))

    def tidy(self, kept: list[TileFiles]) -> None:
        """Remove the pieces that are neither in these mosaics nor shown."""
        states = (*kept, *(part.files for part in self.image.parts.values()))
        self.folder.keep_only({file.name for files in states for file in files.members})
