"""The one builder of requests: a step and an image, with their PSF, optics and channels."""

import functools
from collections.abc import Sequence
from dataclasses import MISSING, replace
from typing import Any

import numpy as np

from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.opening import open_auxiliary, row_order_warnings
from napari_ddm.io.remote.addresses import located
from napari_ddm.io.source import Source
from napari_ddm.models.deconvolution import Deconvolution
from napari_ddm.models.operation import Operation
from napari_ddm.operators.psf_arrays import stand_in_psf
from napari_ddm.psf.specifications import PsfGrid, Warn
from napari_ddm.psf.stated_optics import (
    StatedPsf,
    with_optics,
)
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Companions, Request, make_request
from napari_ddm.solver.request.regions import cropped, restricted
from napari_ddm.tiling.boxes import Box
from napari_ddm.workflows.selection import channel_number, selected
from napari_ddm.workflows.step import SOLVER_OPTIONS, Step
from napari_ddm.workflows.step_psf import (
    PsfSpecification,
    StepPsf,
    asks_for_a_psf,
    deconvolved_already,
)


class RequestBuilder:
    """A builder of a step's `Request` for an image. Only `build` makes, or fits, a PSF."""

    def __init__(self, step: Step, image: OpenedImage) -> None:
        axes = step.values.get("axes")
        names = Axes.parse(image.axes if axes is None else axes, image._shape).names
        self._given, image = step.given, replace(image, _metadata=image._metadata.with_axes(names))
        self._step, self._image = selected(step, image)
        self._values, self.axes = (
            self._step.values,
            Axes.parse(self._image.axes, self._image._shape),
        )
        self.region = self._region()

    @functools.cached_property
    def sketch(self) -> Operation:
        """The region's operation without its arrays, so that nothing is loaded or computed."""
        stand_in = {self._psf_field: stand_in_psf()} if self._psf_field else {}
        return self._operation(stand_in)

    @property
    def psf_grid(self) -> PsfGrid:
        own = None if self._values.get("in_pixels") else self._image.spacing
        is_open = isinstance(self.sketch, Deconvolution) and self.sketch._is_open
        spacing = self._values.get("spacing") or own
        return PsfGrid.of(self.axes.names, self.axes.shape, spacing, is_open=is_open)

    @property
    def psf(self) -> PsfSpecification | None:
        """The specification of the step's PSF, or None if there is no PSF to compute."""
        return self._psf.specification if self._psf else None

    @functools.cached_property
    def _psf(self) -> StepPsf | None:
        if not self._psf_field:
            return None
        return StepPsf(self._step, self._image, self.axes, self.region, self.psf_grid)

    def build(self, companions: Companions | None = None, **options: Any) -> Request:
        """The checked request. `options` are those of `solve` that say where to run and write.

        Objects are also measured in `companions`: by default, the channels that are not solved.
        """
        values, image, warnings = self._values, self._image, list[str]()
        operation = self._with_arrays(warnings.append)
        if values.get("in_pixels"):
            image = image._described(calibration=Metadata.of(self.axes.names).calibration)
        usual_precision = "float64" if values.get("dtype") == "float64" else "float32"
        request = make_request(
            image if self.region.shape == self.axes.shape else cropped(image, self.region),
            operation,
            dtype=values.get("precision", usual_precision),
            **{name: values[name] for name in SOLVER_OPTIONS if name in values},
            **options,
        )
        request = request.describing(self._metadata(warnings.append))
        link = request.link if self._step.ready else {"given": self._given}
        if self._psf:
            link = link | self._psf.notes
            request = replace(request, earlier_messages=tuple(self._psf.messages))
        if isinstance(operation, Deconvolution):
            warnings += deconvolved_already(image)
        if operation._result_kind.numbered:
            request = replace(request, companions=companions or self._other_channels())
        request = self._with_output(request)
        return replace(request, link=link | self._crop(), earlier_warnings=tuple(warnings))

    def _with_output(self, request: Request) -> Request:
        """The request with its output's type and scale, unless that would replace a step's file."""
        if not request.output:
            return request
        request.output.check_path([located(path) for path in self._step.files.values()])
        scale = self._values.get("scale")
        stored = request.stored_type(self._values.get("dtype") or (scale and "uint16"))
        if scale and stored.kind == "f":
            raise ValueError(f"scale is for saving whole numbers, but the type is {stored}.")
        scale = scale if scale in (None, "auto") else float(scale)
        return request.writing(dtype=stored, inverts=self._values.get("invert", False), scale=scale)

    def _crop(self) -> dict[str, Any]:
        """The region for the notes: the start and stop along each axis that it cuts."""
        spans = zip(
            self.axes.names, self.axes.shape, self.region.start, self.region.stop, strict=True
        )
        cut = {name: [start, stop] for name, length, start, stop in spans if stop - start < length}
        if "channel" in self._values:
            cut.pop("C", None)
        return {"crop": cut} if cut else {}

    @property
    def _psf_field(self) -> str | None:
        """The name of the operation's field for a PSF, if the step needs or asks for one."""
        if self._step.ready or not (name := self._step.kind._field_of_kind("psf")):
            return None
        is_optional = getattr(self._step.kind, name, MISSING) is None
        return name if asks_for_a_psf(self._step) or not is_optional else None

    def _operation(self, arrays: dict[str, Any]) -> Operation:
        """The operation for the region, from the step's plain values and these arrays."""
        kind = self._step.kind
        plain = {f.name for f in kind._described_fields()} - {"psf", kind._field_of_kind("mask")}
        fields = {name: value for name, value in self._values.items() if name in plain}
        return restricted(self._step.ready or kind(**fields, **arrays), self.axes, self.region)

    def _with_arrays(self, warn: Warn) -> Operation:
        """The region's operation with its mask and its PSF, which can take seconds to make."""
        arrays: dict[str, Any] = {}
        name = self._step.kind._field_of_kind("mask")
        if name in self._values and not self._step.ready:
            mask = self._values[name]
            opened = open_auxiliary(mask, warn) if isinstance(mask, str) else None
            arrays[name] = opened.data if opened else mask
            for warning in row_order_warnings(self._image, opened):
                warn(warning)
        if not (self._psf and (name := self._psf_field)):
            return self._operation(arrays)
        operation = self._operation(arrays | {name: stand_in_psf()})
        return operation._replace(**{name: self._psf.make(warn)})

    def _region(self) -> Box:
        """The box of the image that the step's `region` or `channel` picks, or all of it."""
        whole, names = Box.of_shape(self.axes.shape), self.axes.names
        slices = self._values.get("region") or whole.slices
        if len(slices) != len(names):
            raise ValueError(f"--region needs a part for each of the axes {names}.")
        if not (region := whole.part(slices)):
            raise ValueError(f"--region holds no pixel of the image, whose shape is {whole.shape}.")
        if (channel := self._values.get("channel")) is not None:
            number = channel_number(self._image, channel)
            return region.layer(names.index("C"), number) if "C" in names else region
        return region

    def _metadata(self, warn: Warn) -> Metadata:
        """The result's metadata: the region's, with the voxel size and the optics that are used."""
        metadata = self._image._metadata.part(self.region.slices)
        if (spacing := self._values.get("spacing")) is not None:
            for warning in voxel_warnings(self._image.spacing, spacing):
                warn(warning)
            metadata = metadata.with_spacing(dict(zip(self.axes.named_space, spacing, strict=True)))
        if isinstance(self.psf, StatedPsf):
            used = [each.optics for each in self.psf.channels]
            metadata = with_optics(metadata, used, self.region.shape)
        return metadata

    def _other_channels(self) -> Companions:
        """The channels that a region of one channel leaves out."""
        axis, region = self.axes.names.find("C"), self.region
        if axis < 0 or region.shape[axis] > 1:
            return Companions()
        others = tuple(
            (channel.name, Source(cropped(self._image, region.layer(axis, number))))
            for number, channel in enumerate(self._image.channels)
            if number != region.start[axis]
        )
        return Companions(others, region.start[axis])


def voxel_warnings(own: Sequence[float] | None, given: Sequence[float] | None) -> list[str]:
    """The warning, if one is due, that a given voxel size overrules the image's own."""
    if own is None or given is None or len(own) != len(given) or np.allclose(own, given, 0.01, 0):
        return []
    return [f"The voxel size that was given overrules the image's own, {own}. Check both."]
