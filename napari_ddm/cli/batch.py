"""The command's batch: every series of every file, whatever becomes of each."""

import argparse
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from napari_ddm.backends.cluster.job_record import JobMonitor
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.cli.flags import auxiliary_files, for_another_process
from napari_ddm.cli.messages import DONE, SHORT, Voice, worst
from napari_ddm.cli.recipe_command import run_recipe
from napari_ddm.failures import ERRORS
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.opening import ImageFile
from napari_ddm.io.output import is_whole
from napari_ddm.io.output_names import folded, in_folder, of_series
from napari_ddm.io.readers.file_sets import expanded
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote import Location, Url, full_name, located
from napari_ddm.recipes.step_request import request_for
from napari_ddm.solver.driver.loop import rounds
from napari_ddm.solver.jobs import is_written_by, solved_in_a_job
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.spreading import BatchItem, spread


def run_files(flags: argparse.Namespace, voice: Voice, job: JobMonitor | None) -> int:
    """With a model or a recipe. Returns the exit code."""
    return run_recipe(flags, voice, job) if flags.name == "run" else Batch(flags, voice, job).run()


class _Series(NamedTuple):
    """An image that is to be solved."""

    image: OpenedImage
    title: str
    target: Location


class Batch:
    """The runs that one command asks for."""

    def __init__(self, flags: argparse.Namespace, voice: Voice, job: JobMonitor | None) -> None:
        self._flags, self._voice, self._job = flags, voice, job
        self._codes: list[int] = []
        self._inputs = [path for each in flags.inputs for path in expanded(each)]
        self._targets = self._named_targets()
        self._taken = {folded(each) for each in (*self._targets, *self._inputs)}

    def run(self) -> int:
        """Returns the exit code."""
        flags, voice = self._flags, self._voice
        place = {name: vars(flags)[name] for name in ("backend", "workers", "memory")}
        pairs = zip(self._inputs, self._targets, strict=True)
        runs: Iterable[_Series] = (each for pair in pairs for each in self._series(*pair))
        if flags.backend != "threads":
            runs = list(runs)
            if self._job and len(runs) > 1:
                self._job.record.is_checked = True
            items = list(map(partial(_item, for_another_process(flags, full_name)), runs))
            runs = [runs[n] for n in spread(items, place, self._job or RunMonitor(), self._take_in)]
        self._codes += [_run(flags, each, place, voice, self._job) for each in runs]
        return worst(self._codes)

    def _take_in(self, _: int, outcome: tuple[int, list[str]], warnings: list[str]) -> None:
        code, lines = outcome
        for warning in warnings:
            self._voice.say(f"warning: {warning}")
        for line in lines:
            self._voice.write(line)
        self._codes.append(code)

    def _named_targets(self) -> list[Location]:
        output, several = located(self._flags.output), len(self._inputs) > 1
        is_image = without_ending(output.name) != output.name
        is_folder = isinstance(output, Url) or not output.suffix or output.is_dir() or several
        if is_folder and not is_image:
            return in_folder(self._inputs, output, self._flags.format)
        if several:
            raise ValueError(f"With several inputs, OUTPUT must be a folder, not {str(output)!r}.")
        return [output]

    def _series(self, source: str, target: Location) -> Iterator[_Series]:
        """The first goes to `target`, and the others beside it."""
        flags = self._flags
        try:
            file = ImageFile(source)
            numbers = range(len(file.names))
            if (series := flags.series) is not None:
                number = file.number_of(int(series) if series.isdecimal() else series)
                numbers = range(number, number + 1)
        except ERRORS as error:
            if not self._skips(target):
                self._codes.append(self._voice.fail(source, error))
            return
        for number in numbers:
            is_named = number == numbers[0] and target == located(flags.output)
            name = file.names[number]
            own = target if is_named or not number else of_series(target, number, name)
            title = f"{source}, series {number} ({name!r})" if file.names[1:] else source
            try:
                if own is not target and folded(own) in self._taken:
                    raise ValueError(f"Its output, {str(own)!r}, has the name of another file's.")
                if not self._skips(own):
                    yield _Series(self._opened(file, number), title, own)
            except ERRORS as error:
                self._codes.append(self._voice.fail(title, error))

    def _skips(self, target: Location) -> bool:
        # A job that is started anew has written some outputs already.
        is_own = (
            self._job and self._job.record.starts > 1 and is_written_by(target, self._flags.job)
        )
        if skips := bool(is_own or (self._flags.skip_existing and is_whole(target))):
            self._voice.write(f"{target}: exists, skipped")
        return skips

    def _opened(self, file: ImageFile, number: int) -> OpenedImage:
        image = file.open(number)
        for notice in filter(None, [*image._notices, None if self._flags.axes else image._guess]):
            self._voice.say(f"warning: {file.sentence(notice)}")
        return image


def _item(flags: argparse.Namespace, series: _Series) -> BatchItem:
    target = located(full_name(str(series.target)))
    work = partial(_run_alone, flags, series._replace(target=target))
    return BatchItem(series.image, target, work, tuple(auxiliary_files(flags).values()))


def _run_alone(
    flags: argparse.Namespace, series: _Series, place: dict[str, Any]
) -> tuple[int, list[str]]:
    """On a worker, whose lines the client prints."""
    lines: list[str] = []
    return _run(flags, series, place, Voice(lines.append), None), lines


def _run(
    flags: argparse.Namespace,
    series: _Series,
    place: dict[str, Any],
    voice: Voice,
    job: JobMonitor | None,
) -> int:
    monitor, lines = job or RunMonitor(), list[str]()
    (image, title, target), monitor.findings = series, []
    try:
        request = request_for(flags, image, target, place, lines.append)
        for line in (_geometry(request), *lines):
            voice.say(f"{title}: {line}")
        if job:
            job.record.output = str(target)
        result = solved_in_a_job(request, job) if job else deque(rounds(request, monitor), 1).pop()
    except ERRORS as error:
        return voice.fail(title, error)
    for finding in monitor.findings:
        voice.say(f"{title}: {finding}")
    gap = "" if result.gap is None else f", gap {result.gap:.2g}"
    short = not result.converged and request.tol > 0
    state = ", short of the tolerance" * short
    if request.output and result._table is not None:
        state += f"; {len(result.table['label'])} objects, in {request.output.table_path}"
    voice.write(f"{target}: {result.model!r}, {result.iterations} steps{gap}{state}")
    return SHORT if short else DONE


def _geometry(request: Request) -> str:
    axes, space = request.axes, [request.axes.names[axis] for axis in request.axes.named_space]
    text = f"axes {axes.names} ({'×'.join(map(str, axes.shape))}); "
    steps = zip(space, request.spacing or (), strict=False)
    sizes = ", ".join(f"{name.lower()} {step:.5g}" for name, step in steps)
    text += f"voxel size {sizes} µm" if sizes else "no voxel size, so all steps count as equal"
    return text + (f"; frames {t:.4g} s apart" if (t := request.metadata.steps.get("T")) else "")
