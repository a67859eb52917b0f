"""The one builder of requests: a step and an image, with their PSF, optics and channels."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import MISSING, replace
from typing import Any, TypeAlias

import numpy as np

from napari_ddm.io.metadata import Metadata, Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.opening import open_auxiliary
from napari_ddm.io.remote.addresses import located
from napari_ddm.io.source import Source
from napari_ddm.models.deconvolution import Deconvolution
from napari_ddm.models.operation import Operation
from napari_ddm.operators.psf_arrays import stand_in_psf
from napari_ddm.psf.optics import MICROSCOPES, OPTICS, Spelling, overrides_from
from napari_ddm.psf.specifications import GaussianPsf, MeasuredPsf, PsfGrid, Warn
from napari_ddm.psf.stated_optics import (
    StatedPsf,
    overridden,
    solved_channels,
    validate_optics,
    with_optics,
)
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Companions, Request, make_request
from napari_ddm.solver.request.regions import cropped, problems_in, restricted
from napari_ddm.tiling.boxes import Box
from napari_ddm.workflows.selection import channel_number, selected
from napari_ddm.workflows.step import SOLVER_OPTIONS, Step

PsfSpecification: TypeAlias = GaussianPsf | StatedPsf | MeasuredPsf


class RequestBuilder:
    """A builder of a step's `Request` for an image. It reads no pixel; only `build` makes a PSF."""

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

    @functools.cached_property
    def psf(self) -> PsfSpecification | None:
        """The specification of the step's PSF, or None if there is no PSF to compute."""
        kind, beads = self._values.get("psf"), self._values.get("beads")
        if not self._psf_field:
            return None
        if kind in MICROSCOPES or not (kind or beads):
            return self._stated_psf()
        spelled = self._step.spelling.of
        if kind == "gaussian" and "fwhm" not in self._values:
            raise ValueError(f"{spelled('microscope')} gaussian needs {spelled('fwhm')}.")
        self._refuse_unused({"gaussian"} if kind == "gaussian" else set())
        if kind == "gaussian":
            return GaussianPsf(self._values["fwhm"])
        if isinstance(measured := beads or kind, MeasuredPsf):
            return measured
        return MeasuredPsf.from_file(str(measured), is_beads=bool(beads))

    def build(self, companions: Companions | None = None, **options: Any) -> Request:
        """The checked request. `options` are those of `solve` that say where to run and write.

        Objects are also measured in `companions`: by default, the channels that are not solved.
        """
        values, image, warnings = self._values, self._image, list[str]()
        operation = self._with_arrays(warnings.append)
        if values.get("in_pixels"):
            image = replace(image, _metadata=Metadata.of(self.axes.names))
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
        if isinstance(self.psf, StatedPsf):
            link = link | {"optics": [each.optics.known() for each in self.psf.channels]}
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
        is_asked_for = self._values.keys() & {"psf", "beads", "fwhm", *(s.flag for s in OPTICS)}
        return name if is_asked_for or not is_optional else None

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
            arrays[name] = open_auxiliary(mask, warn).data if isinstance(mask, str) else mask
        if not (self.psf and (name := self._psf_field)):
            return self._operation(arrays)
        found = self.psf.make(self.psf_grid, warn)
        if not isinstance(self.psf, StatedPsf):
            return self._operation(arrays | {name: found if len(found) > 1 else found[0]})
        # These are of the region's channels already.
        is_shared = len({each.optics for each in self.psf.channels}) == 1
        operation = self._operation(arrays | {name: stand_in_psf()})
        return operation._replace(**{name: found[0] if is_shared else found})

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

    def _stated_psf(self) -> StatedPsf:
        """The optics of the region's channels: the file's, with the step's corrections."""
        spelling, given = self._step.spelling, overrides_from(self._values)
        if self._image.spacing and not self.psf_grid.spacing:
            raise ValueError(
                "A PSF from the optics needs the voxel size, so do not work in pixels."
            )
        stated = solved_channels(self._image._metadata, self.axes)
        if {each.optics for each in stated} == {Optics()}:
            if "microscope" not in given:
                either = f"{spelling.of('microscope')} or {spelling.of('beads')}"
                raise ValueError(f"The PSF needs {either}, for the file states no optics.")
            if given["microscope"] == "confocal":
                given.setdefault("pinhole", 1.0)
        every = overridden(stated, given, spelling)
        solved = [every[number] for number in problems_in(self.axes, self.region)[0]]
        psf = validate_optics(solved, self.psf_grid, spelling)
        self._refuse_unused({each.optics.microscope for each in psf.channels})
        pairs = zip(stated, every, strict=True)
        changes = (old.optics.known().items() - new.optics.known().items() for old, new in pairs)
        # By their labels, so that the warning is the same wherever they were given.
        if overruled := sorted({Spelling.WIDGET.of(name) for each in changes for name, _ in each}):
            warning = f"What was given for {', '.join(overruled)} overrules what the file states."
            psf = replace(psf, warnings=(*psf.warnings, warning))
        return psf

    def _refuse_unused(self, kinds: Collection[str | None]) -> None:
        """Refuse a setting of the PSF that has no meaning for any of these kinds of PSF."""
        uses = [("fwhm", "fwhm", ("gaussian",)), *((s.flag, s.name, s.used_by) for s in OPTICS)]
        spelled = self._step.spelling.of
        for flag, name, used_by in uses:
            if flag in self._values and not set(used_by) & set(kinds):
                raise ValueError(
                    f"{spelled(name)} has no meaning with this {spelled('microscope')}."
                )


def voxel_warnings(own: Sequence[float] | None, given: Sequence[float] | None) -> list[str]:
    """The warning, if one is due, that a given voxel size overrules the image's own."""
    if own is None or given is None or len(own) != len(given) or np.allclose(own, given, 0.01, 0):
        return []
    return [f"The voxel size that was given overrules the image's own, {own}."]
