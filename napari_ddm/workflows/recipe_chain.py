"""Running a recipe on one image: its steps in a staging folder, and then publishing all at once."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.editions import ChangeWatch, edition_of_file
from napari_ddm.io.notes import as_notes, heading
from napari_ddm.io.remote.addresses import Location
from napari_ddm.io.writers.output import is_whole
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.workflows.chain import (
    Chain,
    ChainOutcome,
    Earlier,
    Link,
    SolveStep,
)
from napari_ddm.workflows.drafting import Drafting
from napari_ddm.workflows.image_result import ImageResult, ResultFile, record_name, result_files
from napari_ddm.workflows.provenance import files_read
from napari_ddm.workflows.records import (
    THUMBNAILS,
    Origin,
    Published,
    Record,
    Records,
    table_name,
)
from napari_ddm.workflows.sheet import thumbnails
from napari_ddm.workflows.staging import Staging
from napari_ddm.workflows.step import Placement
from napari_ddm.workflows.step_order import segmentations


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
    def _staging(self) -> Staging:
        return Staging(self.records, self.name, self.origin.source, self.target, self.files)

    def look_up(self, monitor: RunMonitor) -> Earlier:
        if not (record := self.records.read(self.name)):
            return Earlier()
        result = ImageResult(self.image, self.steps, self.files, self.records, record, monitor)
        others = [file for file in self.files if not result.has(file)]
        is_whole_result = not others if self.overwrite else all(map(result.is_left_alone, others))
        if not (result.is_recorded and is_whole_result):
            return Earlier(None, result.pixels.digest)
        if self._staging.path.exists():  # a run was killed just as it had published
            with self._staging.held(monitor):
                pass
        record = result.refresh(self.origin, self.recipe)
        return Earlier(self._outcome(result, record, monitor, was_finished=True))

    def finished_links(self, monitor: RunMonitor) -> Sequence[Link] | None:
        if not is_whole(self.outputs[0]) or not (result := self._result(monitor)).has_images:
            return None
        return Drafting(self, self._staging, result, monitor).published_links()

    def run(self, placement: Placement, monitor: RunMonitor, solve: SolveStep) -> ChainOutcome:
        watch = ChangeWatch(files_read(self.image, self.steps), most=None)

        def solve_watched(number: int, request: Request, own: RunMonitor) -> Result:
            solved = solve(number, request, own)
            watch.check()  # or the step would be noted as done, for pixels that it has not read
            return solved

        with self._staging.held(monitor):
            result = self._result(monitor)
            work = Drafting(self, self._staging, result, monitor)
            drafts = work.make_drafts(self.origin, placement, solve_watched)
            record, attached = self._record(result, work, drafts, monitor.warnings)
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

    def _record(
        self, result: ImageResult, work: Drafting, drafts: dict[ResultFile, Path], said: list[str]
    ) -> tuple[Record, dict[str, Path | bytes]]:
        """The record of a result, and the tables and thumbnails that it keeps."""
        outputs = {
            file.location.name: Published(
                result.key_of(file), edition_of_file(drafts.get(file, file.location))
            )
            for file in result.files
        }
        images = {file.step: work.opened(file.step) for file in self.files if file.role == "image"}
        labelled = segmentations(self.steps)
        attached: dict[str, Path | bytes] = {
            table_name(labelled.index(file.step)): draft
            for file, draft in drafts.items()
            if file.role == "table"
        }
        attached[THUMBNAILS] = thumbnails(self.image, list(images.values()))
        objects = [images[number]._notes.get("objects") for number in labelled]
        earlier = result.record.warnings if result.record and not work.has_solved else []
        warnings = list(dict.fromkeys([*self.warnings, *said, *earlier]))
        notes = heading() | {"image": as_notes(self.image._metadata)}
        made = outputs, work.links, warnings, objects, notes
        return Record(self.name, self.origin, self.recipe, result.pixels, *made), attached
