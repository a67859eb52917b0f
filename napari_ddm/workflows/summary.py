"""What a recipe's run writes for the whole folder, without replacing a file that is not its own."""

import contextlib
import itertools
import json
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import IO, Any

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.editions import digest_of, edition_of_file
from napari_ddm.io.remote.addresses import Location
from napari_ddm.io.work_folder.folder import WorkFolder
from napari_ddm.io.writers.small_files import move, remove_drafts, writing
from napari_ddm.workflows.batch import Batch
from napari_ddm.workflows.earlier_runs import earlier_rows, is_gone
from napari_ddm.workflows.inputs import folded
from napari_ddm.workflows.methods_text import folder_methods_text
from napari_ddm.workflows.provenance import recipe_key
from napari_ddm.workflows.records import THUMBNAILS, VERSION, Origin, Records, check_version
from napari_ddm.workflows.rows import FileRow
from napari_ddm.workflows.sheet import sheet
from napari_ddm.workflows.summary_tables import write_objects, write_summary

_INDEX = "summaries.json"
_IMAGES_ON_A_SHEET = 48


class Summaries:
    """The summaries of a results folder. An index beside the records tells which files are ours."""

    def __init__(self, batch: Batch, monitor: RunMonitor) -> None:
        self._batch, self._monitor, self._records = batch, monitor, Records(batch.output)
        self._recipe, self._is_withdrawn = recipe_key(batch.recipe), False
        self._start = time.time()
        self._read_index()

    def withdraw(self) -> None:
        """Delete the summaries ahead of replacing results, so that a kill leaves no stale one."""
        if not self._is_withdrawn:
            self._remove(list(self._index["files"]))
        self._is_withdrawn = True

    def earlier_rows(self, rows: Sequence[FileRow]) -> list[FileRow]:
        """The rows of other runs into this folder: their results, and the files that gave none."""
        self._read_index()
        found = earlier_rows(
            self._records, self._recipe, rows, self._monitor.check, overwrite=self._batch.overwrite
        )
        if count := sum(row.state == "earlier" for row in found):
            self._monitor.warn(
                f"The summaries also count {count} result(s) of earlier runs, whose files or "
                "settings are not this run's. The outcome of each is 'earlier run'."
            )
        sources = {row.origin.source for row in rows}
        # A subfolder that an earlier run left out may have been entered by this one.
        sources |= {str(folder) for each in sources for folder in Path(each).parents}
        for origin, state, reason in self._index["without_result"]:
            if (origin := Origin(**origin)).source not in sources and not is_gone(origin):
                found.append(FileRow(origin.title, origin, None, state, reason))
        return found

    def write(self, rows: Sequence[FileRow]) -> tuple[list[Location], list[Location]]:
        """Write the summaries of these rows. Return all of them, and the sheets among them."""
        finished = [row for row in rows if row.record]
        self._inputs = {folded(row.origin.source) for row in rows}
        self._index["without_result"] = [
            [asdict(row.origin), row.state, row.detail]
            for row in rows
            if not row.record and (row.state == "failed" or row.target is None)
        ]
        names = [self._put("summary.csv", partial(write_summary, rows=rows, records=self._records))]
        for nth in range(max((len(row.objects) for row in finished), default=0)):
            if counted := [
                r for r in finished if nth < len(r.objects) and r.objects[nth] is not None
            ]:
                write = partial(write_objects, rows=counted, records=self._records, nth=nth)
                names.append(self._put(_numbered("all-objects.csv", nth), write))
        if own := [row for row in finished if row.state != "earlier"]:
            names.append(self._put("methods.txt", partial(self._write_methods, own)))
        sheets = [
            self._put_sheet(nth, finished[start : start + _IMAGES_ON_A_SHEET])
            for nth, start in enumerate(range(0, len(finished), _IMAGES_ON_A_SHEET))
        ]
        self._remove(self._index["files"].keys() - {*names, *sheets})
        self._write_index()
        for each in (folder := self._batch.output), self._records.folder:
            remove_drafts(each, self._start)
        return [folder / name for name in names + sheets], [folder / name for name in sheets]

    def _write_methods(self, rows: Sequence[FileRow], file: IO[bytes]) -> None:
        records = filter(None, (self._records.read(row.record) for row in rows))
        notes = (record.notes | {"chain": record.links, "edited": False} for record in records)
        file.write(folder_methods_text(notes).encode("utf-8", "replace"))

    def _put_sheet(self, nth: int, rows: Sequence[FileRow]) -> str:
        """Write a page of thumbnails, unless it is there with the same ones."""
        strips = []
        for row in rows:
            with self._records.attached(row.record, THUMBNAILS) as file:
                strips.append((row.title, file.read()))
        shown = digest_of([(title, zlib.crc32(strip)) for title, strip in strips])
        name = _numbered("before-and-after.png", nth)
        if self._index["files"].get(name, {}).get("shows") == shown and self._is_ours(name):
            return name
        name = self._put(name, lambda file: file.write(sheet(strips)))
        self._index["files"][name]["shows"] = shown
        return name

    def _put(self, name: str, write: Callable[[IO[bytes]], object]) -> str:
        """Write a summary, and return its name. That is another if a user's file has this one."""
        self._monitor.check()
        with contextlib.closing(WorkFolder(None)) as folder:
            folder.open()
            with (draft := folder.scratch / name).open("wb") as file:
                write(file)
            digest, (stem, _, ending) = edition_of_file(draft).digest, name.rpartition(".")
            others = (f"{stem}-new{n if n > 1 else ''}.{ending}" for n in itertools.count(1))
            for own in itertools.chain([name], others):
                if self._take_place(own, draft, digest):
                    break
        if own != name:
            self._monitor.warn(
                f"{name!r} is open elsewhere, or was changed or not written by a run of this "
                f"version, so it is left alone. It may be out of date: see {own!r}."
            )
        return own

    def _take_place(self, name: str, draft: Path, digest: str) -> bool:
        """Move a summary to a name, unless a file is there that may not be replaced."""
        path, files = self._batch.output / name, self._index["files"]
        present = edition_of_file(path).digest if path.exists() else None
        is_ours = present in (None, digest, *files.get(name, {}).get("digests", ()))
        if folded(path) in self._inputs or not (is_ours or self._batch.overwrite):
            return False
        if present != digest:
            files[name] = {"digests": [digest, *[present] * is_ours]}  # a kill may leave either
            self._write_index()
            try:
                move(draft, path)
            except PermissionError:  # on Windows, a spreadsheet has it open
                if present is None:
                    raise
                return False
        files[name] = {"digests": [digest]}
        return True

    def _is_ours(self, name: str) -> bool:
        path, digests = self._batch.output / name, self._index["files"][name]["digests"]
        return path.exists() and edition_of_file(path).digest in digests

    def _remove(self, names: Iterable[str]) -> None:
        for name in names:
            with contextlib.suppress(PermissionError):
                if self._is_ours(name):
                    (self._batch.output / name).unlink()
                del self._index["files"][name]

    def _read_index(self) -> None:
        self._index: dict[str, Any] = {"version": VERSION, "files": {}, "without_result": []}
        if (path := self._records.folder / _INDEX).exists():
            with contextlib.suppress(json.JSONDecodeError, UnicodeError):
                self._index |= json.loads(path.read_bytes())
        check_version(self._index, path)

    def _write_index(self) -> None:
        with writing(self._records.folder / _INDEX) as file:
            file.write(json.dumps(self._index).encode())


def _numbered(name: str, nth: int) -> str:
    """The name of the first of several files as it is, and of the others with -2, -3 and so on."""
    stem, _, ending = name.rpartition(".")
    return f"{stem}-{nth + 1}.{ending}" if nth else name
