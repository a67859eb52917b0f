"""The rows of a run: one for each file and series, with its outcome and the reason for that."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

from napari_ddm.checks import ERRORS, cause_of
from napari_ddm.io.editions import ChangeWatch, digest_of
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.file_sets import fills_its_files, made_lazy
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location, located
from napari_ddm.io.source import Source
from napari_ddm.io.work_folder.folder import remove_obsolete_work
from napari_ddm.io.writers.output import overlap, work_path_for
from napari_ddm.workflows.batch import Batch, of_series
from napari_ddm.workflows.chain import Chain
from napari_ddm.workflows.inputs import Input, folded, resolved
from napari_ddm.workflows.provenance import recipe_key
from napari_ddm.workflows.recipe import corrected
from napari_ddm.workflows.recipe_chain import RecipeChain
from napari_ddm.workflows.records import Origin, Records
from napari_ddm.workflows.requests import voxel_warnings
from napari_ddm.workflows.selection import projected

# "earlier" is a result in the folder whose image is not among the inputs of this run.
State: TypeAlias = Literal["waiting", "running", "done", "skipped", "failed", "left out", "earlier"]
_PART = "It is part of the same image as {}."


@dataclass(slots=True)
class FileRow:
    """The status of one image of a batch, or of a file that gives none."""

    title: str
    origin: Origin
    target: Location | None = None
    state: State = "waiting"
    detail: str = ""  # its step, its summary, its error, or why it is left out
    share: float = 0  # of its steps that are done
    is_short: bool = False  # its result is written, but a step stopped before its tolerance
    messages: list[str] = field(default_factory=list)  # until they have been shown
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None
    objects: Sequence[int | None] = ()  # counted by each segmentation
    automatic: str = ""  # the values that were chosen for it, in words
    record: str = ""  # the name of its record, if a recipe has finished it
    pixels: str = ""  # its digest, if a recipe has found that
    is_later_series: bool = False  # so its output's name yields to that of any file's first

    def fail(self, error: Exception) -> None:
        # Or the row would keep the image, and the run's arrays.
        error.__traceback__ = error.__cause__ = error.__context__ = None
        self.state, self.detail, self.error = "failed", cause_of(error), error

    def leave_out(self, why: str) -> None:
        self.state, self.detail = "left out", why


def row_for(file: Input) -> FileRow:
    """The row that stands for a file until it is opened."""
    source = file.source._path if isinstance(file.source, OpenedImage) else resolved(file.source)
    return FileRow(file.name, Origin(file.name, "", str(source)), file.target)


# It opens a row's image and gives its chain, or else settles the row and gives None.
OpenImage: TypeAlias = Callable[[], Chain | None]


class RowOpener:
    """An opener of a batch's files, one after the other, which sees that each image runs once."""

    def __init__(self, batch: Batch, is_finished: Callable[[Location], bool]) -> None:
        self._batch, self._is_finished = batch, is_finished
        self._recipe = recipe_key(batch.recipe) if batch.is_recipe else ""
        self._first_outputs = {folded(each.target) for each in batch.files if each.target}
        sources = (each.source for each in batch.files if isinstance(each.source, str))
        self._read = set(map(folded, [*sources, *batch.recipe.files]))
        self._taken: set[str] = set()  # by the outputs of the rows so far
        self._images: dict[str, Origin] = {}  # by a digest of their files and their place in those
        # The files of sets that hold nothing else. Opening each would open all the others.
        self._parts: dict[str, Origin] = {}
        self._first_with_unit: dict[str, str] = {}  # the first row whose lengths are in each unit
        self._has_raw_images: dict[Path, bool] = {}

    def rows_of(self, file: Input) -> list[tuple[FileRow, OpenImage]]:
        """A row for each series of an input, or one row that says why there are none."""
        row, target = row_for(file), file.target
        if target is None or row.origin.source in self._parts:
            row.leave_out(file.why_left_out or _PART.format(self._parts[row.origin.source].title))
            return [(row, _nothing)]
        if isinstance(image := file.source, OpenedImage):
            is_finished = self._is_finished(target)
            row.state = "skipped" if is_finished else "waiting"
            return [(row, _nothing if is_finished else partial(self._chain, image, row))]
        try:
            path = located(image)
            watch = ChangeWatch([path] if isinstance(path, Path) and path.is_file() else [])
            opened = ImageFile(image)
            numbers = self._series_numbers(opened)
        except ERRORS as error:
            if self._is_finished(target):  # an input need not outlast its result
                row.state = "skipped"
            else:
                row.fail(error)
            return [(row, _nothing)]
        rows: list[tuple[FileRow, OpenImage]] = []
        for number in numbers:
            series = opened.names[number]
            is_named = number == numbers[0] and target == self._batch.output
            own = target if is_named or not number else of_series(target, number, series)
            origin = replace(row.origin, series=series)
            if not (opened.names[1:] or origin.well):
                origin = row.origin
            is_plain = self._batch.is_recipe or not origin.series
            title = origin.title if is_plain else f"{file.name}, series {number} ({series!r})"
            each = FileRow(title, origin, own, is_later_series=own != target)
            rows.append((each, partial(self._open, file, opened, number, each, watch)))
        for well in opened.absent_wells if self._batch.series is None else ():
            each = FileRow((origin := replace(row.origin, series=well)).title, origin)
            each.leave_out("The plate lists this well, but does not hold it.")
            rows.append((each, _nothing))
        return rows

    def _series_numbers(self, file: ImageFile) -> list[int]:
        if (series := self._batch.series) is None:
            return list(range(len(file.names)))
        return [file.number_of(int(series) if series.isdecimal() else series)]

    def _open(
        self, given: Input, file: ImageFile, number: int, row: FileRow, watch: ChangeWatch
    ) -> Chain | None:
        assert row.target
        if self._is_finished(row.target):
            self._claim(row, [row.target])
            remove_obsolete_work(work_path_for(row.target))
            with contextlib.suppress(*ERRORS):  # so that the rest of its set stays left out
                self._why_left_out(given, made_lazy(file.open(number)), row)
            row.state = "skipped"
            return None
        stated, recipe = file.open(number), self._batch.recipe
        watch.check()
        if why := self._why_left_out(given, made_lazy(stated), row):
            row.leave_out(why)
            return None
        image = corrected(stated, recipe)
        own = corrected(stated, replace(recipe, voxel=None)).spacing  # along the same axes
        row.warnings += voxel_warnings(own, image.spacing)
        self._check_lengths(image, row)
        guess = None if "axes" in recipe.steps[0].values else image._guess
        row.warnings += map(file.sentence, filter(None, [*image._warnings, guess]))
        return self._chain(image, row)

    def _check_lengths(self, image: OpenedImage, row: FileRow) -> None:
        """Refuse an image in which lengths in µm would be pixels, and warn of mixed units."""
        recipe = self._batch.recipe
        if not (lengths := [name for step in recipe.steps for name in step.lengths]):
            return
        if any("projection" in step.values for step in recipe.steps):
            image = projected(image, "max")
        is_calibrated = image.spacing or "spacing" in recipe.steps[0].values
        if recipe.in_micrometres and not is_calibrated:
            raise ValueError(
                f"The recipe gives {lengths[0]} in µm, but the file states no voxel size. Add a "
                "line such as voxel = 0.1 µm before the first step."
            )
        unit, other = ("µm", "pixels") if is_calibrated else ("pixels", "µm")
        self._first_with_unit.setdefault(unit, row.title)
        if title := self._first_with_unit.get(other):
            row.warnings.append(
                f"Its {lengths[0]} counts in {unit}, but that of {title} in {other}, as only one "
                "of the two has a voxel size."
            )

    def _why_left_out(self, given: Input, image: OpenedImage, row: FileRow) -> str:
        """Why an image is not run, if it is not. Otherwise its files are noted as being read."""
        if not given.is_named and image._is_labels:
            return "It holds labels, and no image. Name it to run it."
        folder = Path(str(given.source)).parent
        if not given.is_named and _is_a_result(image) and self._holds_raw_images(folder):
            return "napari-ddm made it from another image. Name it to run it."
        files = sorted(str(resolved(each)) for each in image._levels[0].files)
        self._read.update(map(str.casefold, files))
        key = digest_of(files, image._shape, image._metadata.name)
        if (first := self._images.setdefault(key, row.origin)).source != row.origin.source:
            return _PART.format(first.title)
        if fills_its_files(image):
            self._parts |= dict.fromkeys(files, row.origin)
        return ""

    def _holds_raw_images(self, folder: Path) -> bool:
        """Whether a folder has images besides results. If it has none, its results are meant."""
        if folder not in self._has_raw_images:
            paths = (Path(str(each.source)) for each in self._batch.files if each.target)
            inside = (path for path in paths if path.parent == folder)
            self._has_raw_images[folder] = not all(map(_holds_a_result, inside))
        return self._has_raw_images[folder]

    def _chain(self, image: OpenedImage, row: FileRow) -> Chain:
        batch = self._batch
        assert row.target
        noted: dict[str, Any] = {"level": batch.recipe.level} if batch.recipe.level else {}
        common = image, batch.recipe.steps, row.target, batch.overwrite, noted
        chain = Chain(*common)
        if batch.is_recipe:
            records, warnings = Records(batch.output), tuple(row.warnings)
            chain = RecipeChain(
                *common, origin=row.origin, records=records, recipe=self._recipe, warnings=warnings
            )
            folders = [
                p for p in Source(image).paths() if not (isinstance(p, Path) and p.is_file())
            ]
            if any(overlap(output, folder) for folder in folders for output in chain.outputs):
                raise ValueError("Its output would lie in the input. Choose another folder.")
        self._claim(row, chain.outputs)
        return chain

    def _claim(self, row: FileRow, outputs: list[Location]) -> None:
        """Reserve the names of a row's outputs. None may be that of another's, or of an input."""
        names = list(map(folded, outputs))
        for output, name in zip(outputs, names, strict=True):
            if name in self._read:
                raise ValueError(
                    f"{str(output)!r} would write over the input. Choose another path."
                )
            if name in self._taken or (row.is_later_series and name in self._first_outputs):
                raise ValueError(f"Its output, {str(output)!r}, has the name of another file's.")
        self._taken.update(names)


def _nothing() -> None:
    return None


def _is_a_result(image: OpenedImage) -> bool:
    notes = image._notes
    runs = [notes, *notes.get("channels", ())]  # layers of several runs can be saved as one image
    return image._is_labels or any("model" in each or "chain" in each for each in runs)


def _holds_a_result(path: Path) -> bool:
    with contextlib.suppress(*ERRORS):
        return _is_a_result(ImageFile(path).open())
    return False
