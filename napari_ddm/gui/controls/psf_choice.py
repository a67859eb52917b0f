"""The controls that say where a PSF comes from."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, FileEdit, PushButton
from napari.components import LayerList
from napari.layers import Image

from napari_ddm.axis_names import SPACE
from napari_ddm.gui.controls.containers import set_visible
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.number_edit import NumberEdit
from napari_ddm.gui.export_code import data_expression, file_for
from napari_ddm.gui.layers import edition, finest_data, micrometres_of, shape_of
from napari_ddm.psf.specifications import GaussianPsf, MeasuredPsf, OpticalPsf, PsfSpecification

NONE, LAYER, GAUSSIAN = "None", "A layer, as it is", "Gaussian"
BEADS, FILE = "Beads in a layer", "Beads in a file"
WIDEFIELD, CONFOCAL = "Widefield optics", "Confocal optics"
TWO_PHOTON, LIGHT_SHEET = "Two-photon optics", "Light-sheet optics"
_OPTICS = WIDEFIELD, CONFOCAL, TWO_PHOTON, LIGHT_SHEET
_LARGEST_LAYER = 2**25  # pixels: more is surely the wrong layer


class PsfControls:
    """A list of the kinds of PSF, and the fields that the chosen kind needs."""

    def __init__(self, layers: LayerList, help: str, *, optional: bool) -> None:
        kinds = [NONE] * optional + [*_OPTICS, BEADS, FILE, GAUSSIAN, LAYER]
        self.kind = ComboBox(name="psf", label="PSF", choices=kinds, tooltip=help)
        self.layer = LayerChoice(
            layers,
            (Image,),
            nothing="Choose…",
            label="Layer",
            tooltip="With one more axis than space has, the first gives a PSF to each channel.",
        )
        self.file = FileEdit(label="File", filter="*.tif *.tiff *.npy", tooltip="A TIFF of beads.")
        self.file.choose_btn.text, self.file.line_edit.value = "…", ""
        self.widths = _numbers(
            "FWHM",
            "z y x",
            "The full width at half maximum along each axis, in the unit of the voxel size, or in "
            "pixels if there is none.",
        )
        self.aperture = NumberEdit(None, "such as 1.4", label="NA", tooltip="On the objective.")
        self.wavelength = _numbers(
            "Emission",
            "nm, such as 520",
            "The wavelength of the light, in nm. Several numbers give one to each channel.",
        )
        self.index = NumberEdit(
            1.515,
            label="Medium",
            tooltip="The immersion's refractive index: air 1, water 1.33, oil 1.515.",
        )
        self.pinhole = NumberEdit(1, label="Pinhole", tooltip="Its diameter in Airy units.")
        self.excitation = _numbers(
            "Excitation",
            "nm, such as 488",
            "The laser's wavelength, in nm. Several numbers give one to each channel. A confocal's "
            "may be left empty, for 0.93 of the emission.",
        )
        self.sheet = NumberEdit(
            None, "µm, such as 2", label="Sheet", tooltip="The sheet's thickness (FWHM), in µm."
        )
        self.sample = NumberEdit(
            None,
            "as the medium",
            label="Sample",
            tooltip="The sample's refractive index, if it is not the immersion's: living cells "
            "1.35, glycerol 1.47.",
        )
        self.depth = NumberEdit(
            None,
            "µm",
            label="Depth",
            tooltip="The specimen's distance from the coverslip, in µm. The first plane is taken "
            "to be the nearest.",
        )
        self.voxel = _numbers(
            "Voxel",
            "µm; from the layer",
            "The image's voxel size in µm, as z y x. Leave it empty if the layer's scale has it.",
        )
        self.show_button = PushButton(text="Show the PSF", tooltip="Add it as a layer.")
        optics = [self.aperture, self.wavelength, self.index, self.sample, self.depth, self.voxel]
        self._needs: dict[str, list[Any]] = {
            LAYER: [self.layer],
            BEADS: [self.layer, self.voxel],
            FILE: [self.file, self.voxel],
            GAUSSIAN: [self.widths, self.voxel],
            WIDEFIELD: optics,
            CONFOCAL: [*optics, self.excitation, self.pinhole],
            TWO_PHOTON: [*optics, self.excitation],
            LIGHT_SHEET: [*optics, self.sheet],
        }
        self._details: list[Any] = [self.layer, self.file, self.widths, *optics[:2]]
        self._details += [self.excitation, self.pinhole, self.sheet, *optics[2:]]
        self.widgets = [self.kind, *self._details, self.show_button]
        self.kind.changed.connect(self._show_needed)
        self.sample.changed.connect(self._show_needed)
        self._show_needed()

    def _show_needed(self) -> None:
        needed, is_matched = self._needs.get(self.kind.value, []), not self.sample.value.strip()
        for control in self._details:
            set_visible(control, control in needed and not (control is self.depth and is_matched))
        set_visible(self.show_button, self.kind.value != NONE)

    def typed_spacing(self) -> tuple[float, ...] | None:
        return _listed(self.voxel) if self.voxel in self._needs.get(self.kind.value, []) else None

    def read(self, source: Image, axes: str) -> PsfSpecification | None:
        kind = self.kind.value
        if kind in (LAYER, BEADS):
            return self._from_layer(source, sum(name in SPACE for name in axes))
        if kind == FILE:
            if not (path := self.file.line_edit.value.strip()):
                raise ValueError("Choose the file of beads.")
            return MeasuredPsf.from_file(str(Path(path).expanduser().absolute()), is_beads=True)
        if kind == GAUSSIAN:
            return GaussianPsf(_required(self.widths))
        if kind == NONE:
            return None
        [aperture], [index] = _required(self.aperture), _required(self.index)
        details: dict[str, Any] = {}
        if kind == CONFOCAL:
            details = {
                "pinhole": _required(self.pinhole)[0],
                "excitation": _listed(self.excitation),
            }
        elif kind == TWO_PHOTON:
            details = {"excitation": _required(self.excitation)}
        elif kind == LIGHT_SHEET:
            details = {"sheet": _required(self.sheet)[0]}
        if sample := _listed(self.sample):
            details |= {"sample": sample[0], "depth": _required(self.depth)[0]}
        name = kind.split()[0].lower()
        return OpticalPsf(name, aperture, _required(self.wavelength), index, **details)

    def _from_layer(self, source: Image, ndim: int) -> MeasuredPsf:
        if (layer := self.layer.layer) is None:
            raise ValueError("Choose the layer that holds the PSF.")
        if layer is source or layer.rgb or math.prod(shape_of(layer)) > _LARGEST_LAYER:
            raise ValueError(
                f"The layer {layer.name!r} is no PSF. Choose a small grey image of the blur."
            )
        spacing = micrometres_of(layer, ("C" * layer.ndim + SPACE[-ndim:])[-layer.ndim :])
        naming = data_expression(layer), partial(file_for, layer)
        is_beads = self.kind.value == BEADS
        return MeasuredPsf(finest_data(layer), edition(layer), spacing, is_beads, *naming)


def _numbers(label: str, hint: str, tooltip: str) -> NumberEdit:
    return NumberEdit(None, hint, several=True, label=label, tooltip=tooltip)


def _listed(control: NumberEdit) -> tuple[float, ...] | None:
    value = control.read()
    return value if value is None or isinstance(value, tuple) else (float(value),)


def _required(control: NumberEdit) -> tuple[float, ...]:
    if (numbers := _listed(control)) is None:
        raise ValueError(f"Fill in {control.label}, for the PSF.")
    return numbers
