"""The PSF that a step asks for, on one image: stated, fitted, measured or Gaussian."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from napari_ddm.io.metadata import Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.source import Source
from napari_ddm.psf.fitted_optics import FittedPsf
from napari_ddm.psf.measured_psf import MeasuredPsf
from napari_ddm.psf.optics import MICROSCOPES, OPTICS, Spelling, overrides_from
from napari_ddm.psf.specifications import GaussianPsf, PsfGrid, Warn
from napari_ddm.psf.stated_optics import StatedPsf, overridden, solved_channels, validate_optics
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.regions import cropped, problems_in
from napari_ddm.tiling.boxes import Box
from napari_ddm.workflows.step import Step

PsfSpecification: TypeAlias = GaussianPsf | StatedPsf | MeasuredPsf

# The settings that ask for a PSF: by flag, their names in Python and the kinds that use them.
_USES = {
    "fwhm": ("fwhm", ("gaussian",)),
    "direction": ("direction", MICROSCOPES),
    "fit_psf": ("fit", MICROSCOPES),
    **{each.flag: (each.name, each.used_by) for each in OPTICS},
}


def asks_for_a_psf(step: Step) -> bool:
    return any(step.values.get(name) for name in ("psf", "beads", *_USES))


def deconvolved_already(image: OpenedImage) -> list[str]:
    """The warning, if one is due, that an image's notes record an earlier deconvolution."""
    if all(link.get("model") != "Deconvolution" for link in image._notes.get("chain", ())):
        return []
    return ["The image is deconvolved already. A second time adds false detail: use the raw image."]


@dataclass(frozen=True)
class StepPsf:
    """A step's PSF for a region of an image. Pixels are read only to fit it, when it is made."""

    step: Step
    image: OpenedImage
    axes: Axes
    region: Box
    grid: PsfGrid

    @functools.cached_property
    def specification(self) -> PsfSpecification:
        values, spelled = self.step.values, self.step.spelling.of
        kind, beads = values.get("psf"), values.get("beads")
        if kind in MICROSCOPES or not (kind or beads):
            stated = self._stated_psf()
            return self._fitted_psf(stated) if values.get("fit_psf") else stated
        if kind == "gaussian" and "fwhm" not in values:
            raise ValueError(f"{spelled('microscope')} gaussian needs {spelled('fwhm')}.")
        self._refuse_unused({"gaussian"} if kind == "gaussian" else set())
        if kind == "gaussian":
            return GaussianPsf(values["fwhm"])
        if not isinstance(measured := beads or kind, MeasuredPsf):
            measured = MeasuredPsf.from_file(str(measured), is_beads=bool(beads))
        channels = solved_channels(self.image._metadata, self.axes)
        return measured.serving(channels, problems_in(self.axes, self.region)[0], self.grid)

    def make(self, warn: Warn) -> Any:
        """The value of a model's `psf` for the region: an array, or one for each channel."""
        found = (psf := self.specification).make(self.grid, warn)
        if isinstance(psf, StatedPsf):  # these are of the region's channels already
            return found if len(set(psf.used)) > 1 else found[0]
        if len(found) == 1:
            return found[0]
        if len(found) != self.axes.channels:
            raise ValueError(
                f"The PSF has {len(found)} channels, but the image has {self.axes.channels}. Give "
                "one PSF for all, or one for each channel."
            )
        found = [found[number] for number in problems_in(self.axes, self.region)[0]]
        return found if found[1:] else found[0]

    @property
    def messages(self) -> list[str]:
        return psf.messages if isinstance(psf := self.specification, StatedPsf) else []

    @property
    def notes(self) -> dict[str, Any]:
        """What a result's notes record of the PSF: the stated optics, and what a fit changed."""
        if not isinstance(psf := self.specification, StatedPsf):
            return {}
        notes = {"optics": [each.optics.known() for each in psf.channels]}
        return notes | {"fit": psf.found} if isinstance(psf, FittedPsf) else notes

    def _fitted_psf(self, stated: StatedPsf) -> FittedPsf:
        is_whole = self.region.shape == self.axes.shape
        return FittedPsf(
            stated.channels,
            stated.warnings,
            source=Source(self.image if is_whole else cropped(self.image, self.region)),
            axes=replace(self.axes, shape=self.region.shape),
            grid=self.grid,
            held=self.step.values.get("held_fit"),
        )

    def _stated_psf(self) -> StatedPsf:
        """The optics of the region's channels: the file's, with the step's corrections."""
        spelling, given = self.step.spelling, overrides_from(self.step.values)
        if self.image.spacing and not self.grid.spacing:
            raise ValueError(
                "A PSF from the optics needs the voxel size, so do not work in pixels."
            )
        stated = solved_channels(self.image._metadata, self.axes)
        if {each.optics for each in stated} - {Optics("transmitted")} == {Optics()}:
            if "microscope" not in given:
                either = f"{spelling.of('microscope')} or {spelling.of('beads')}"
                raise ValueError(f"The PSF needs {either}, for the file states no optics.")
            if given["microscope"] == "confocal":
                given.setdefault("pinhole", 1.0)
        numbers = problems_in(self.axes, self.region)[0]
        solved = overridden(stated, given, spelling, numbers)
        psf = validate_optics(solved, self.grid, spelling)
        self._refuse_unused({each.optics.microscope for each in psf.channels})
        pairs = zip((stated[number] for number in numbers), solved, strict=True)
        changes = (old.optics.known().items() - new.optics.known().items() for old, new in pairs)
        # By their labels, so that the warning is the same wherever they were given.
        if overruled := sorted({Spelling.WIDGET.of(name) for each in changes for name, _ in each}):
            warning = (
                f"What was given for {', '.join(overruled)} overrules what the file states. "
                "Check which is right."
            )
            psf = replace(psf, warnings=(*psf.warnings, warning))
        return psf

    def _refuse_unused(self, kinds: Collection[str | None]) -> None:
        """Refuse a setting of the PSF that has no meaning for any of these kinds of PSF."""
        spelled = self.step.spelling.of
        for flag, (name, used_by) in _USES.items():
            if self.step.values.get(flag) and not set(used_by) & set(kinds):
                raise ValueError(
                    f"{spelled(name)} has no meaning with this {spelled('microscope')}."
                )
