"""Running a recipe's steps on one image. Each step's result is a file, so this can be resumed."""

import shutil
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location
from napari_ddm.io.writers.output import is_whole, work_path_for
from napari_ddm.psf.optics import in_words
from napari_ddm.psf.stated_optics import StatedPsf
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.workflows.requests import RequestBuilder
from napari_ddm.workflows.step import Placement, Step

# Runs the request of the step with this number, and gives its last result.
SolveStep: TypeAlias = Callable[[int, Request], Result]


class ChainOutcome(NamedTuple):
    """The outcome of running all of a recipe's steps on one image."""

    summary: str  # of the last step: its model, its steps and any objects
    is_short: bool


def is_short(links: list[dict[str, Any]]) -> bool:
    """Whether any step in a result's processing history stopped before reaching its tolerance."""
    return any(link.get("short") for link in links)


@dataclass(frozen=True)
class Chain:
    """An image, the processing steps to run on it, and the path of the last image that they make.

    A recipe's chain recognises its earlier outputs by their notes, and names labels separately. Any
    other has one step, and writes to `target`.
    """

    image: OpenedImage
    steps: tuple[Step, ...]
    target: Location
    overwrite: bool
    is_recipe: bool

    @property
    def outputs(self) -> list[Location]:
        """The output of each step. Only the last image, and any labels after it, are kept."""
        if not self.is_recipe:
            return [self.target]
        stem, has_labels = without_ending(self.target.name), self.steps[-1].kind._result_kind.labels
        images = len(self.steps) - has_labels
        outputs: list[Location] = [self._folder / f"{n}.ome.zarr" for n in range(images - 1)]
        if images:
            outputs.append(self.target)
        if has_labels:
            outputs.append(self.target.with_name(f"{stem}-labels{self.target.name[len(stem) :]}"))
        return outputs

    def links(self, count: int | None = None) -> list[dict[str, Any]] | None:
        """The history recorded in the output of `count` steps, if they made it from this image."""
        steps = self.steps[:count]
        if not self.is_recipe or not is_whole(output := self.outputs[len(steps) - 1]):
            return None
        links = ImageFile(output).open()._notes.get("chain", [])[-len(steps) :]
        is_own = len(links) == len(steps) and all(map(Step.has_made, steps, links))
        return links if is_own and links[0].get("input") == _fingerprint(self.image) else None

    def run(self, placement: Placement, monitor: RunMonitor, solve: SolveStep) -> ChainOutcome:
        """Run the last step, and before it those that have no output yet."""
        done = next((n for n in range(len(self.steps) - 1, 0, -1) if self.links(n)), 0)
        if self.is_recipe and not self.overwrite:
            self._refuse_to_replace(self.outputs[done:])
        for number in range(done, len(self.steps)):
            request = self._request(number, placement, monitor)
            result = solve(number, request)
        if self.is_recipe:
            shutil.rmtree(self._folder, ignore_errors=True)
        links = (result._notes or {})["chain"][-len(self.steps) :]
        return ChainOutcome(_summary(request, result, is_short(links[-1:])), is_short(links))

    def _refuse_to_replace(self, outputs: list[Location]) -> None:
        for output in outputs:
            if output.parent != self._folder and is_whole(output):
                raise ValueError(
                    f"{output.name!r} exists, and is not this recipe's result for this file. "
                    "Choose another folder, or allow replacing it."
                )

    def _request(self, number: int, placement: Placement, monitor: RunMonitor) -> Request:
        """The request of one step. The monitor is told the geometry and the optics that it uses."""
        image = self._reopened(self.outputs[number - 1]) if number else self.image
        builder = RequestBuilder(self.steps[number], image)
        overwrite = self.is_recipe or self.overwrite  # a recipe has made its own check
        request = builder.build(
            out=self.outputs[number], overwrite=overwrite, **placement._asdict()
        )
        monitor.report(_geometry(request))
        for channel in builder.psf.channels if isinstance(builder.psf, StatedPsf) else ():
            whose = f" of {channel.name!r}" if channel.name else ""
            monitor.report(f"PSF{whose}: {in_words(channel.optics)}")
        if self.is_recipe and not number:
            return replace(request, link=request.link | {"input": _fingerprint(image)})
        return request

    def _reopened(self, output: Location) -> OpenedImage:
        """Open a step's output, less any axis that its format added, as to a scan along x and z."""
        image = ImageFile(output).open()
        added = (n == 1 and k not in (self.image.axes or "") for k, n in image._lengths.items())
        return image._part(tuple(0 if each else slice(None) for each in added))

    @property
    def _folder(self) -> Path:
        beside = work_path_for(self.target)
        return beside.with_name(f".{beside.name}.steps")


def _fingerprint(image: OpenedImage) -> str:
    """A checksum of an image's shape and middle row, to tell it from another of the same name."""
    row = np.asarray(image._levels[0][*(length // 2 for length in image._shape[:-1])])
    return f"{zlib.crc32(repr((image._shape, image.spacing)).encode() + row.tobytes()):08x}"


def _geometry(request: Request) -> str:
    """The axes and the voxel size that a request is solved with, in words."""
    axes, space = request.axes, [request.axes.names[axis] for axis in request.axes.named_space]
    text = f"axes {axes.names} ({'×'.join(map(str, axes.shape))}); "
    steps = zip(space, request.spacing or (), strict=False)
    sizes = ", ".join(f"{name.lower()} {step:.5g}" for name, step in steps)
    text += f"voxel size {sizes} µm" if sizes else "no voxel size, so all steps count as equal"
    if seconds := request.metadata.steps.get("T"):
        text += f"; frames {seconds:.4g} s apart"
    return text


def _summary(request: Request, result: Result, fell_short: bool) -> str:
    """A finished step in one line: its model, how exact it is, and any objects."""
    text = f"{result.model!r}, {result.iterations} steps"
    if result.gap is not None:
        text += f", gap {result.gap:.2g}"
    if fell_short:
        text += ", short of the tolerance"
    if request.output and result._table is not None:
        text += f"; {len(result.table['label'])} objects, in {request.output.table_path}"
    return text
