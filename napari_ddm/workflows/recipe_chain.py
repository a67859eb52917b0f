"""Running a recipe on one image: its steps in a work folder, and then publishing all at once."""

import contextlib
import functools
import json
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from napari_ddm.api import measurement_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.editions import ChangeWatch, edition_of_file
from napari_ddm.io.notes import as_notes, heading
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.work_folder.filesystem import remove
from napari_ddm.io.work_folder.folder import locked, unfinished_path
from napari_ddm.io.writers.output import is_whole, work_path_for
from napari_ddm.io.writers.small_files import writing
from napari_ddm.io.writers.table import read_table, write_table
from napari_ddm.workflows.chain import (
    Chain,
    ChainOutcome,
    Earlier,
    Link,
    SolveStep,
    save_rois,
    step_request,
)
from napari_ddm.workflows.chain_tables import as_seen_by, measured_tables
from napari_ddm.workflows.image_result import ImageResult, ResultFile, record_name, result_files
from napari_ddm.workflows.provenance import files_read, history_of
from napari_ddm.workflows.records import (
    THUMBNAILS,
    Origin,
    Published,
    Record,
    Records,
    id_of,
    table_name,
)
from napari_ddm.workflows.selection import channel_number
from napari_ddm.workflows.sheet import thumbnails
from napari_ddm.workflows.step import Measure, Placement
from napari_ddm.workflows.step_order import lineage, segmentations, source_of

_SOURCE = "source"  # in a work folder: the path of the input that it is for
_RELEASED = (
    "Its result is from an earlier version of napari-ddm, so only the settings, one row of pixels "
    "and the files' dates show that it belongs to this image."
)


@dataclass(frozen=True, kw_only=True)
class RecipeChain(Chain):
    """A recipe's steps on one image, with a record by which a later run knows the result."""

    origin: Origin
    records: Records
    recipe: str  # the digest of the recipe, before any values were held
    warnings: tuple[str, ...] = ()  # from opening the image

    @functools.cached_property
    def files(self) -> list[ResultFile]:
        return result_files(self.steps, self.target)

    @property
    def outputs(self) -> list[Location]:
        return [file.location for file in self.files]

    @functools.cached_property
    def name(self) -> str:
        return record_name(self.files, self.records.results)

    @property
    def work_path(self) -> Path:
        return work_path_for(self.records.folder) / f"{id_of(self.name)}.work"

    def look_up(self, monitor: RunMonitor) -> Earlier:
        if not (record := self.records.read(self.name)):
            return Earlier()
        result = ImageResult(self.image, self.steps, self.files, self.records, record, monitor)
        is_kept = (
            result.has if self.overwrite else lambda f: result.has(f) or result.is_left_alone(f)
        )
        if not (result.is_recorded and all(map(is_kept, result.files))):
            return Earlier(None, result.pixels.digest)
        if self.work_path.exists():  # a run was killed just as it had published
            with self._work_folder(monitor):
                pass
        record = result.refresh(self.origin, self.recipe)
        return Earlier(self._outcome(result, record, monitor, was_finished=True))

    def finished_links(self, monitor: RunMonitor) -> Sequence[Link] | None:
        if not is_whole(self.outputs[0]) or not (result := self._result(monitor)).has_images:
            return None
        return _Work(self, result, monitor).published_links()

    def run(self, placement: Placement, monitor: RunMonitor, solve: SolveStep) -> ChainOutcome:
        watch = ChangeWatch(files_read(self.image, self.steps), most=None)
        with self._work_folder(monitor):
            result = self._result(monitor)
            work = _Work(self, result, monitor)
            drafts = work.make_drafts(placement, solve)
            record, attached = work.record(drafts)
            watch.check()
            if not self.overwrite:  # a file may have appeared meanwhile
                self._result(monitor, result).refuse_to_replace(self.origin, list(drafts))
            kept = [f for f in drafts if result.is_left_alone(f) and not self.overwrite]
            result.publish({f: drafts[f] for f in drafts if f not in kept}, record, attached)
        return self._outcome(result, record, monitor, was_finished=not work.has_solved)

    def _result(self, monitor: RunMonitor, known: ImageResult | None = None) -> ImageResult:
        record, pixels = self.records.read(self.name), known.pixels if known else None
        return ImageResult(
            self.image, self.steps, self.files, self.records, record, monitor, pixels
        )

    def _outcome(
        self, result: ImageResult, record: Record, monitor: RunMonitor, *, was_finished: bool
    ) -> ChainOutcome:
        """Say what is to be said of a finished image, and return its outcome."""
        for warning in record.warnings:
            if warning not in self.warnings and not warning.startswith(repr(record.origin.source)):
                monitor.warn(warning)
        for file in filter(result.is_left_alone, result.files):
            is_released = record.links[file.step].get("released")  # with fewer columns
            if not (is_released or record.outputs[file.location.name].is_intact(file.location)):
                monitor.warn(
                    f"{file.location.name!r} is not as this recipe writes it, and is left alone. "
                    "The folder's summaries do not come from it."
                )
        before = result.record.outputs if result.record else {}
        for name in sorted(before.keys() - record.outputs.keys()):
            if is_whole(self.target.with_name(name)):
                monitor.warn(
                    f"{name!r} is left from an earlier run, and is no part of this result."
                )
        counts = " and ".join(str(count) for count in record.objects if count is not None)
        summary = f"{counts} objects" if counts else ""
        found = record.links[: len(self.steps)], record.objects, record.name, record.pixels.digest
        return ChainOutcome(summary, *found, was_finished)

    @contextlib.contextmanager
    def _work_folder(self, monitor: RunMonitor) -> Iterator[None]:
        """Hold the image's work folder. It stays only if it has something to resume from."""
        try:
            self.work_path.mkdir(parents=True, exist_ok=True)
            lock = locked(self.work_path, self.outputs[0], monitor.warn)
        except OSError as error:
            raise ValueError(f"Cannot write in {str(self.records.results)!r}: {error}") from None
        is_needed = False
        try:
            (self.work_path / _SOURCE).write_text(json.dumps(self.origin.source))
            self._take_over_released_work()
            yield
        except BaseException:
            is_needed = any(self.work_path.glob("*.json")) or any(self.work_path.glob("*/*.json"))
            raise
        finally:
            if not is_needed:
                remove(each for each in self.work_path.iterdir() if each.name != "lock")
            lock.release()
            if not is_needed:
                remove([self.work_path])

    def _take_over_released_work(self) -> None:
        """Move in the checkpoints that a version without records left beside the outputs."""
        beside = work_path_for(self.target)
        steps = beside.with_name(f".{beside.name}.steps")
        moves = {steps / f"{n}.ome.zarr": self.draft_path(n) for n in range(len(self.steps))}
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
                return file.location if is_remote else self.work_path / file.location.name
        return self.work_path / f"{without_ending(self.target.name)} step {number + 1}.ome.zarr"


def remove_orphaned_work(records: Records) -> None:
    """Delete the unfinished work on images whose files have left their folders."""
    for path in work_path_for(records.folder).glob(f"*.work/{_SOURCE}"):
        with contextlib.suppress(OSError, ValueError):
            source = Path(json.loads(path.read_text()))
            if source.parent.is_dir() and not source.exists():
                locked(path.parent, source, lambda _: None).release()
                remove([path.parent])


class _Work:
    """The making of those files of an image's result that are not there yet."""

    def __init__(self, chain: RecipeChain, result: ImageResult, monitor: RunMonitor) -> None:
        self._chain, self._steps, self._result, self._monitor = chain, chain.steps, result, monitor
        self._outputs: dict[int, Location] = {}  # of the steps that are done
        self._links: list[Link] = [
            {"model": "Measure", "given": step.given} if step.kind is Measure else {}
            for step in chain.steps
        ]
        self.has_solved = False

    def published_links(self) -> list[Link]:
        """Each step's link, from the images and labels that are published."""
        for file in self._result.files:
            if file.role == "image":
                self._take_published(file)
        return self._links

    def make_drafts(self, placement: Placement, solve: SolveStep) -> dict[ResultFile, Path]:
        """Run what has to be run, and return the drafts of the files that are to be published."""
        result, files = self._result, self._result.files
        is_measured = any(step.kind is Measure for step in self._steps)
        is_released = {result.standings[f] for f in files if f.role == "image"} == {"released"}
        # Labels are found anew if that alone gives their table, and those of a release never are.
        can_restore_tables = result.is_recorded or (is_released and not is_measured)
        keeps_labels = result.has_images and can_restore_tables
        for file in (each for each in files if each.role == "image" and result.has(each)):
            if keeps_labels or self._steps[file.step].makes_an_image:
                self._take_published(file)
        missing = [file for file in files if file.role != "image" or file.step not in self._outputs]
        if keeps_labels and result.is_recorded:
            missing = [file for file in missing if not (file.role == "rois" and result.has(file))]
        if not self._chain.overwrite:
            result.refuse_to_replace(self._chain.origin, missing)
        for file in missing:
            self._make(file.step, placement, solve)
        drafts = {file: self._chain.work_path / file.location.name for file in missing}
        for file, draft in drafts.items():
            if file.role == "rois":
                save_rois(self._outputs[file.step], draft)
        tables = {file.step: draft for file, draft in drafts.items() if file.role == "table"}
        if keeps_labels:
            for number, draft in tables.items():
                self._restore_table(number, draft, placement)
        else:
            self._write_tables(tables, placement)
        return {
            f: d for f, d in drafts.items() if f.role != "image" or isinstance(f.location, Path)
        }

    def record(self, drafts: dict[ResultFile, Path]) -> tuple[Record, dict[str, Path | bytes]]:
        """The record of the result, and the tables and thumbnails that it keeps."""
        chain, result, labelled = self._chain, self._result, segmentations(self._steps)
        outputs = {
            file.location.name: Published(
                result.key_of(file), edition_of_file(drafts.get(file, file.location))
            )
            for file in result.files
        }
        images = {f.step: self._opened(f.step) for f in result.files if f.role == "image"}
        attached: dict[str, Path | bytes] = {
            table_name(labelled.index(file.step)): draft
            for file, draft in drafts.items()
            if file.role == "table"
        }
        attached[THUMBNAILS] = thumbnails(chain.image, list(images.values()))
        objects = [images[number]._notes.get("objects") for number in labelled]
        warnings = list(dict.fromkeys([*chain.warnings, *self._monitor.warnings]))
        notes = heading() | {"image": as_notes(chain.image._metadata)}
        made = outputs, self._links, warnings, objects, notes
        return Record(chain.name, chain.origin, chain.recipe, result.pixels, *made), attached

    def _take_published(self, file: ResultFile) -> None:
        """Count a step as done, and those that led to it, since its output is among the results."""
        numbers, record = lineage(self._steps, file.step), self._result.record
        links = history_of(file.location)[-len(numbers) :]
        for number, link in zip(numbers, links, strict=True):
            recorded = record.links[number] if record and number < len(record.links) else {}
            if "key" not in link:
                link = link | {"released": True, "warnings": [_RELEASED]}
            self._note(number, recorded if recorded.get("key", "") == link.get("key") else link)
        self._outputs[file.step] = file.location

    def _note(self, number: int, link: Link) -> None:
        self._links[number] = link
        for warning in link.get("warnings", ()):
            self._monitor.warn(warning)

    def _make(self, number: int, placement: Placement, solve: SolveStep) -> None:
        """Run a step and those that it needs, unless an earlier try has left their outputs."""
        if number in self._outputs:
            return
        if (source := source_of(self._steps, number)) is not None:
            self._make(source, placement, solve)
        chain, key, out = self._chain, self._result.keys[number], self._chain.draft_path(number)
        marker, self.has_solved = chain.work_path / f"{number}.json", True
        link = json.loads(marker.read_bytes()) if marker.exists() else {}
        if link.get("key") != key or not is_whole(out):
            marker.unlink(missing_ok=True)
            said, step = len(self._monitor.warnings), self._steps[number]
            request = step_request(step, self._opened(source), out, True, placement, self._monitor)
            request = replace(request, link=request.link | {"key": key})
            is_subset = len(step.values.get("channels", ())) > 1
            if source is None:
                request = replace(request, link=request.link | chain.noted)
            if step.kind._result_kind.numbered and (source is not None or is_subset):
                request = replace(request, raw=as_seen_by(self._steps, number, chain.image))
            # The table is published with the rest, once any later step has added to it.
            request = request.writing(table_to=self._own_table(number))
            link = (solve(number, request)._notes or {})["chain"][-1]
            link = json.loads(json.dumps(link | {"warnings": self._monitor.warnings[said:]}))
            with writing(marker) as file:
                file.write(json.dumps(link).encode())
        self._note(number, link)
        self._outputs[number] = out

    def _own_table(self, number: int) -> Path:
        return self._chain.work_path / f"{number}.csv"

    def _opened(self, number: int | None) -> OpenedImage:
        """A step's output, less any axis that its format added; or for None the raw image."""
        raw = self._chain.image
        if number is None:
            return raw
        image = ImageFile(self._outputs[number]).open()
        added = (n == 1 and k not in (raw.axes or "") for k, n in image._lengths.items())
        return image._part(tuple(0 if each else slice(None) for each in added))

    def _write_tables(self, drafts: dict[int, Path], placement: Placement) -> None:
        changed = measured_tables(
            self._steps,
            lambda number: read_table(self._own_table(number)),
            self._opened,
            placement,
            self._monitor,
        )
        for number, draft in drafts.items():
            if number in changed:
                write_table(draft, changed[number])
            else:
                shutil.copyfile(self._own_table(number), draft)

    def _restore_table(self, number: int, draft: Path, placement: Placement) -> None:
        """Write the table of published labels: from the record, or else by measuring them."""
        chain, step = self._chain, self._steps[number]
        if self._result.is_recorded:
            name = table_name(segmentations(self._steps).index(number))
            with chain.records.attached(chain.name, name) as table, draft.open("wb") as file:
                shutil.copyfileobj(table, file)
            return
        image = replace(self._opened(source_of(self._steps, number)), _guess=None)
        options = {"monitor": self._monitor, **placement._asdict()}
        measured = measurement_table(self._opened(number), image, **options)
        if channel := step.values.get("channel"):
            measured["channel"] += channel_number(image, channel)
        write_table(draft, measured)
