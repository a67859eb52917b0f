"""The folder in which a recipe's steps work on one image, until its result is published."""

import contextlib
import json
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.work_folder.filesystem import remove
from napari_ddm.io.work_folder.folder import locked, unfinished_path
from napari_ddm.io.writers.output import work_path_for
from napari_ddm.workflows.image_result import ResultFile
from napari_ddm.workflows.records import (
    Records,
    id_of,
)

_SOURCE = "source"  # in a staging folder: the path of the input that it is for


@dataclass(frozen=True)
class Staging:
    """One image's staging folder, which lies among the records, or for S3 on a local disk."""

    records: Records
    name: str  # of the image's record
    source: str  # the path of its input
    target: Location  # of its last image
    files: Sequence[ResultFile]

    @property
    def path(self) -> Path:
        return work_path_for(self.records.folder) / f"{id_of(self.name)}.work"

    @contextlib.contextmanager
    def held(self, monitor: RunMonitor) -> Iterator[None]:
        """Create and lock the folder. It stays only if it has something to resume from."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = locked(self.path, self.files[0].location, monitor.warn)
        except OSError as error:
            raise ValueError(f"Cannot write in {str(self.records.results)!r}: {error}") from None
        is_needed = False
        try:
            (self.path / _SOURCE).write_text(json.dumps(self.source))
            self._take_over_released_work()
            yield
        except BaseException:
            is_needed = any(self.path.glob("*.json")) or any(self.path.glob("*/*.json"))
            raise
        finally:
            if not is_needed:
                remove(each for each in self.path.iterdir() if each.name != "lock")
            lock.release()
            if not is_needed:
                remove([self.path])

    def _take_over_released_work(self) -> None:
        """Move in the checkpoints that a version without records left beside the outputs."""
        beside = work_path_for(self.target)
        steps = beside.with_name(f".{beside.name}.steps")
        moves = {
            steps / f"{n}.ome.zarr": self.draft_path(n) for n in range(self.files[-1].step + 1)
        }
        for file in self.files:
            if file.role == "image" and isinstance(file.location, Path):
                moves[file.location] = self.draft_path(file.step)
        for old, new in moves.items():
            old, new = unfinished_path(old), unfinished_path(work_path_for(new))
            if (old / "lock").exists() or (old / "checkpoint.json").exists():
                locked(old, self.target, lambda _: None).release()
                if not new.exists():
                    shutil.move(old, new)
        shutil.rmtree(steps, ignore_errors=True)

    def draft_path(self, number: int) -> Location:
        """Where a step writes. S3 cannot rename, so what is kept there is written in its place."""
        for file in self.files:
            if file.step == number:
                is_remote = isinstance(file.location, Url)
                return file.location if is_remote else self.path / file.location.name
        return self.path / f"{without_ending(self.target.name)} step {number + 1}.ome.zarr"


def remove_orphaned_work(records: Records) -> None:
    """Delete the unfinished work on images whose files have left their folders."""
    for folder in work_path_for(records.folder).glob("*.work"):
        with contextlib.suppress(OSError, ValueError):
            if _is_orphaned(folder):
                locked(folder, folder, lambda _: None).release()
                remove([folder])


def _is_orphaned(folder: Path) -> bool:
    """Whether a staging folder's input is gone, or a kill left it without naming one."""
    try:
        source = Path(json.loads((folder / _SOURCE).read_text()))
    except (FileNotFoundError, json.JSONDecodeError):
        return True
    return source.parent.is_dir() and not source.exists()
