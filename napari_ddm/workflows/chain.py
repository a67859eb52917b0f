"""Running steps on one image. `Chain` is the one step of a model's command, from file to file."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.io.remote.addresses import Location
from napari_ddm.io.writers.output import is_whole
from napari_ddm.io.writers.rois import write_rois
from napari_ddm.io.writers.small_files import move
from napari_ddm.psf.optics import in_words
from napari_ddm.psf.stated_optics import StatedPsf
from napari_ddm.solver.request.options import Request
from napari_ddm.solver.result import Result
from napari_ddm.workflows.requests import RequestBuilder
from napari_ddm.workflows.step import Placement, Step

# Runs the request of the step with this number under a monitor, and gives its last result.
SolveStep: TypeAlias = Callable[[int, Request, RunMonitor], Result]
Link: TypeAlias = dict[str, Any]  # a step's entry in the processing history of a result


class ChainOutcome(NamedTuple):
    """The outcome of running all of a recipe's steps on one image."""

    summary: str
    links: Sequence[Link]  # of each step
    objects: Sequence[int | None] = ()  # counted by each segmentation of a recipe
    record: str = ""  # the name of a recipe's record of it
    pixels: str = ""  # the digest of the image, in a recipe
    was_finished: bool = False  # by an earlier run

    @property
    def is_short(self) -> bool:
        return is_short(self.links)


class Earlier(NamedTuple):
    """What a look at the results tells of an image, before anything is run."""

    outcome: ChainOutcome | None = None  # if it is finished
    pixels: str = ""  # its digest, if that had to be found


def is_short(links: Sequence[Link]) -> bool:
    """Whether any step in a result's processing history stopped before reaching its tolerance."""
    return any(link.get("short") for link in links)


@dataclass(frozen=True)
class Chain:
    """An image, the steps to run on it, and the path of the last image that they make."""

    image: OpenedImage
    steps: tuple[Step, ...]
    target: Location
    overwrite: bool
    noted: Link = field(default_factory=dict)  # of the image, in the link of a step that reads it

    @property
    def outputs(self) -> list[Location]:
        """All the files that the chain leaves."""
        return [self.target, *beside_labels(self.steps[0], self.target).values()]

    def look_up(self, monitor: RunMonitor) -> Earlier:
        """Find out cheaply whether the image is finished. A command keeps no record of that."""
        return Earlier()

    def finished_links(self, monitor: RunMonitor) -> Sequence[Link] | None:
        """Each step's link, if the outputs are there and these very steps made them."""
        return None

    def run(self, placement: Placement, monitor: RunMonitor, solve: SolveStep) -> ChainOutcome:
        [step] = self.steps
        rois = beside_labels(step, self.target).get("rois")
        if rois and not self.overwrite and is_whole(rois):
            raise ValueError(f"{str(rois)!r} exists already. Allow replacing it with --overwrite.")
        request = step_request(step, self.image, self.target, self.overwrite, placement, monitor)
        result = solve(0, request := replace(request, link=request.link | self.noted), monitor)
        if rois:
            save_rois(self.target, rois)
        elif step.kind._result_kind.numbered and is_whole(old := _rois_path(self.target)):
            monitor.warn(
                f"{old.name!r} has the outlines of earlier labels. Give --rois to renew it."
            )
        link = (result._notes or {})["chain"][-1]
        return ChainOutcome(_summary(request, result, is_short([link])), [link])


def beside_labels(step: Step, labels: Location) -> dict[str, Location]:
    """The "table" and the "rois" that go beside a step's output, if it makes them."""
    stem, found = without_ending(labels.name), {}
    if step.kind._result_kind.numbered:
        found["table"] = labels.with_name(f"{stem}.csv")
    if step.values.get("rois"):
        found["rois"] = _rois_path(labels)
    return found


def _rois_path(labels: Location) -> Location:
    return labels.with_name(f"{without_ending(labels.name)}-rois.zip")


def save_rois(labels: Location, path: Location) -> None:
    """Write the outlines of the objects in a file of labels as a Fiji ROI set."""
    image = ImageFile(labels).open()
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "rois.zip")
        write_rois(draft, image, image.axes or "", is_bottom_up=image._metadata.is_bottom_up)
        move(draft, path)


def step_request(
    step: Step,
    image: OpenedImage,
    out: Location,
    overwrite: bool,
    placement: Placement,
    monitor: RunMonitor,
) -> Request:
    """The request of one step. The monitor is told the geometry and the optics that it uses."""
    builder = RequestBuilder(step, image)
    request = builder.build(out=out, overwrite=overwrite, **placement._asdict())
    monitor.report(_geometry(request))
    for channel in builder.psf.channels if isinstance(builder.psf, StatedPsf) else ():
        whose = f" of {channel.name!r}" if channel.name else ""
        monitor.report(f"PSF{whose}: {in_words(channel.optics)}")
    return request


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
