"""Making the files of one image's result that are missing, from the steps that are not done."""

import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

from napari_ddm.api import measurement_table
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location
from napari_ddm.io.writers.output import is_whole
from napari_ddm.io.writers.small_files import writing
from napari_ddm.io.writers.table import read_table, write_table
from napari_ddm.workflows.chain import (
    Chain,
    Link,
    SolveStep,
    save_rois,
    step_request,
)
from napari_ddm.workflows.chain_tables import as_seen_by, measured_tables
from napari_ddm.workflows.image_result import ImageResult, ResultFile
from napari_ddm.workflows.provenance import history_of
from napari_ddm.workflows.records import (
    Origin,
    table_name,
)
from napari_ddm.workflows.selection import channel_number
from napari_ddm.workflows.staging import Staging
from napari_ddm.workflows.step import Measure, Placement
from napari_ddm.workflows.step_order import lineage, segmentations, source_of

_RELEASED = (
    "Its result is from an earlier version of napari-ddm, so only the settings, one row of pixels "
    "and the files' dates show that it belongs to this image."
)


class Drafting:
    """The making of those files of an image's result that are not there yet."""

    def __init__(
        self, chain: Chain, staging: Staging, result: ImageResult, monitor: RunMonitor
    ) -> None:
        self._staging = staging
        self._chain, self._steps, self._result, self._monitor = chain, chain.steps, result, monitor
        self._outputs: dict[int, Location] = {}  # of the steps that are done
        self.links: list[Link] = [
            {"model": "Measure", "given": step.given} if step.kind is Measure else {}
            for step in chain.steps
        ]
        self.has_solved = False

    def published_links(self) -> list[Link]:
        """Each step's link, from the images and labels that are published."""
        for file in self._result.files:
            if file.role == "image":
                self._take_published(file)
        return self.links

    def make_drafts(
        self, origin: Origin, placement: Placement, solve: SolveStep
    ) -> dict[ResultFile, Path]:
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
            result.refuse_to_replace(origin, missing)
        for file in missing:
            self._make(file.step, placement, solve)
        drafts = {file: self._staging.path / file.location.name for file in missing}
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

    def _take_published(self, file: ResultFile) -> None:
        """Count a step as done, and those that led to it, since its output is among the results."""
        numbers, record = lineage(self._steps, file.step), self._result.record
        links = history_of(file.location)[-len(numbers) :]
        for number, link in zip(numbers, links, strict=True):
            recorded = record.links[number] if record and number < len(record.links) else {}
            if "key" not in link:
                link = link | {"released": True}
                self._monitor.warn(_RELEASED)
            self._note(number, recorded if recorded.get("key", "") == link.get("key") else link)
        self._outputs[file.step] = file.location

    def _note(self, number: int, link: Link) -> None:
        self.links[number] = link
        for warning in link.get("warnings", ()):
            self._warn(number, warning)

    def _warn(self, number: int, warning: object) -> None:
        """Pass on a step's warning, with the step's name if the recipe has others."""
        name = f"Step {number + 1}, {self._steps[number].kind.title}: "
        self._monitor.warn(f"{name if self._steps[1:] else ''}{warning}")

    def _monitor_of(self, number: int) -> RunMonitor:
        """A monitor that gathers one step's warnings."""
        monitor = self._monitor.child()
        monitor.messages, monitor.on_warning = self._monitor.messages, partial(self._warn, number)
        return monitor

    def _make(self, number: int, placement: Placement, solve: SolveStep) -> None:
        """Run a step and those that it needs, unless an earlier try has left their outputs."""
        if number in self._outputs:
            return
        if (source := source_of(self._steps, number)) is not None:
            self._make(source, placement, solve)
        chain, key, out = self._chain, self._result.keys[number], self._staging.draft_path(number)
        marker, self.has_solved = self._staging.path / f"{number}.json", True
        link = json.loads(marker.read_bytes()) if marker.exists() else {}
        if link.get("key") != key or not is_whole(out):
            marker.unlink(missing_ok=True)
            monitor, step = self._monitor_of(number), self._steps[number]
            request = step_request(step, self.opened(source), out, True, placement, monitor)
            request = replace(request, link=request.link | {"key": key})
            is_subset = len(step.values.get("channels", ())) > 1
            if source is None:
                request = replace(request, link=request.link | chain.noted)
            if step.kind._result_kind.numbered and (source is not None or is_subset):
                request = replace(request, raw=as_seen_by(self._steps, number, chain.image))
            # The table is published with the rest, once any later step has added to it.
            request = request.writing(table_to=self._own_table(number))
            notes = solve(number, request, monitor)._notes or {}
            link = notes["chain"][-1] | {"objects": notes.get("objects")}
            link = json.loads(json.dumps(link | {"warnings": monitor.warnings}))
            with writing(marker) as file:
                file.write(json.dumps(link).encode())
        self._note(number, link)
        self._outputs[number] = out

    def _own_table(self, number: int) -> Path:
        return self._staging.path / f"{number}.csv"

    def opened(self, number: int | None) -> OpenedImage:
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
            self.opened,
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
        step = self._steps[number]
        if self._result.is_recorded:
            name = table_name(segmentations(self._steps).index(number))
            with (
                self._staging.records.attached(self._staging.name, name) as table,
                draft.open("wb") as file,
            ):
                shutil.copyfileobj(table, file)
            return
        image = replace(self.opened(source_of(self._steps, number)), _guess=None)
        options = {"monitor": self._monitor, **placement._asdict()}
        measured = measurement_table(self.opened(number), image, **options)
        if channel := step.values.get("channel"):
            measured["channel"] += channel_number(image, channel)
        write_table(draft, measured)
