"""The files of one image's result in a recipe's folder: whose they are, and publishing them."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.editions import Edition, edition_of_pixels
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote.addresses import Location, Url
from napari_ddm.io.source import Source
from napari_ddm.io.work_folder import filesystem
from napari_ddm.io.writers.output import is_whole
from napari_ddm.io.writers.small_files import move
from napari_ddm.workflows.chain import beside_labels
from napari_ddm.workflows.provenance import history_of, is_released_result, step_keys
from napari_ddm.workflows.records import Origin, Record, Records
from napari_ddm.workflows.step import Measure, Step
from napari_ddm.workflows.step_order import last_image, lineage, segmentations

# What lies at an output's place. "released" is this result by a version that kept no records;
# "edited" is this result, changed since; "unknown" is a table or ROIs without a record.
Standing: TypeAlias = Literal["absent", "own", "released", "edited", "unknown", "other"]


class ResultFile(NamedTuple):
    """One of the files that a recipe leaves for an image."""

    location: Location
    step: int
    role: str = "image"  # labels too; or else "table" or "rois"


def result_files(steps: Sequence[Step], target: Location) -> list[ResultFile]:
    """The last image as `target`, and beside it each segmentation with its table and any ROIs."""
    stem, last = without_ending(target.name), last_image(steps)
    files = [] if last is None else [ResultFile(target, last)]
    for nth, number in enumerate(segmentations(steps), 1):
        mark = "-labels" if nth == 1 else f"-labels-{nth}"
        labels = target.with_name(stem + mark + target.name[len(stem) :])
        files.append(ResultFile(labels, number))
        beside = beside_labels(steps[number], labels)
        files += [ResultFile(location, number, role) for role, location in beside.items()]
    return files


def record_name(files: Sequence[ResultFile], results: Location) -> str:
    """The name of a result's record: the path of its first file, from the results folder on."""
    first = files[0].location
    if isinstance(first, Url):
        return str(first).removeprefix(str(results)).lstrip("/")
    return first.relative_to(str(results)).as_posix()


class ImageResult:
    """The files that some steps should leave for an image, compared with those that are there."""

    def __init__(
        self,
        image: OpenedImage,
        steps: Sequence[Step],
        files: Sequence[ResultFile],
        records: Records,
        record: Record | None,
        monitor: RunMonitor,
        pixels: Edition | None = None,
    ) -> None:
        self._image, self._steps, self._records = image, steps, records
        self.files, self.record = files, record
        known = record.pixels if record else None
        self.pixels = pixels or edition_of_pixels(Source(image), known, monitor.check)
        self.keys = step_keys(image, self.pixels, steps, monitor.check)
        self.standings = {file: self._standing(file) for file in files}

    def key_of(self, file: ResultFile) -> str:
        """The digest of all that a file is made from. A later step may measure a table anew."""
        is_measured = file.role == "table" and any(step.kind is Measure for step in self._steps)
        return self.keys[-1 if is_measured else file.step]

    def _standing(self, file: ResultFile) -> Standing:
        if not is_whole(file.location):
            return "absent"
        published = self.record.outputs.get(file.location.name) if self.record else None
        if self.record and published and published.key == self.key_of(file):
            if not published.is_intact(file.location):
                return "edited"
            return "released" if self.record.links[file.step].get("released") else "own"
        if file.role != "image":
            return "other" if published else "unknown"
        if [link.get("key") for link in history_of(file.location)[-1:]] == [self.key_of(file)]:
            return "own"
        steps = [self._steps[number] for number in lineage(self._steps, file.step)]
        is_released = not published and is_released_result(file.location, self._image, steps)
        return "released" if is_released else "other"

    def has(self, file: ResultFile) -> bool:
        """Whether a file is there, and is what these steps make of this image."""
        return self.standings[file] in ("own", "released")

    @property
    def has_images(self) -> bool:
        return all(self.has(file) for file in self.files if file.role == "image")

    @property
    def is_recorded(self) -> bool:
        """Whether the record is that of these steps on this image, for each of the files."""
        outputs = self.record.outputs if self.record else {}
        keys = {name: published.key for name, published in outputs.items()}
        return all(keys.get(file.location.name) == self.key_of(file) for file in self.files)

    def is_left_alone(self, file: ResultFile) -> bool:
        """Whether a table or ROIs belong to this result's labels, but may hold a user's changes."""
        labels = next(each for each in self.files if each.step == file.step)
        is_beside = file.role != "image" and self.has(labels)
        return is_beside and self.standings[file] in ("edited", "unknown")

    def refuse_to_replace(self, origin: Origin, replaced: Sequence[ResultFile]) -> None:
        """Raise if one of the files that would be written is there, and is not this result's."""
        for file in replaced:
            if self.standings[file] not in ("absent", "own") and not self.is_left_alone(file):
                raise ValueError(
                    f"{file.location.name!r} exists, and is not this recipe's result for this "
                    f"file: {self._difference(file, origin)}. Choose another folder, or allow "
                    "replacing it."
                )

    def _difference(self, file: ResultFile, origin: Origin) -> str:
        if self.standings[file] == "edited":
            return "it has been changed since it was written"
        if not (self.record and file.location.name in self.record.outputs):
            if file.role == "image" and any("input" in e for e in history_of(file.location)):
                return "an earlier version made it, with other settings or before the file changed"
            return "another run or another program wrote it"
        if self.record.pixels.digest == self.pixels.digest:
            return "the settings, the file's metadata, or a file that a step reads have changed"
        if self.record.origin.source != origin.source:
            return f"it was made from {self.record.origin.source!r}"
        return "the image has changed since"

    def publish(
        self,
        drafts: Mapping[ResultFile, Path],
        record: Record,
        attached: Mapping[str, Path | bytes],
    ) -> None:
        """Replace the result's files by their drafts, and its record by this one.

        The old files go first and tables come before their labels, so that a kill leaves neither a
        mixture of two results nor labels without their table. The record tells what it did leave.
        """
        on_disk = {f.location: draft for f, draft in drafts.items() if isinstance(f.location, Path)}
        for location in on_disk:
            try:
                filesystem.check_replaceable(location)
            except PermissionError as error:
                words = f"{location.name!r} cannot be replaced. If it is open elsewhere, close it."
                raise PermissionError(error.errno, words) from error
        for location, draft in on_disk.items():
            if location.is_dir():  # so that a kill cannot leave a part of it in its place
                shutil.rmtree(old := draft.with_name(f"{draft.name}.old"), ignore_errors=True)
                filesystem.replace(location, old)
            else:
                location.unlink(missing_ok=True)
        self._records.write(record, attached)
        for file in sorted(drafts, key=lambda each: each.role == "image"):
            move(drafts[file], file.location)

    def refresh(self, origin: Origin, recipe: str) -> Record:
        """Note a finished image's present name and stamp, so that the next check reads nothing."""
        assert self.record
        current = replace(
            self.record, origin=origin, pixels=self.pixels, recipe=recipe, why_dropped=""
        )
        if current != self.record:
            self._records.amend(current)
        return current
