"""The controls that say where a PSF comes from."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, FileEdit, PushButton
from napari.components import LayerList
from napari.layers import Image

from napari_ddm.axis_names import SPACE
from napari_ddm.gui.controls.containers import Text, set_visible
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.number_edit import NumberEdit
from napari_ddm.gui.export_code import data_expression, file_for
from napari_ddm.gui.layer_files import finest_data, stated
from napari_ddm.gui.layers import edition, micrometres_of, shape_of
from napari_ddm.io.metadata import Optics
from napari_ddm.psf.specifications import GaussianPsf, MeasuredPsf, OpticalPsf, PsfSpecification
from napari_ddm.psf.stated_optics import missing

NONE, LAYER, GAUSSIAN = "None", "A layer, as it is", "Gaussian"
BEADS, FILE = "Beads in a layer", "Beads in a file"
WIDEFIELD, CONFOCAL = "Widefield optics", "Confocal optics"
TWO_PHOTON, LIGHT_SHEET = "Two-photon optics", "Light-sheet optics"
_OPTICS = WIDEFIELD, CONFOCAL, TWO_PHOTON, LIGHT_SHEET
_KINDS = {kind.split()[0].lower(): kind for kind in _OPTICS}
_LABELS = {
    "microscope": "the kind of PSF",
    "numerical_aperture": "NA",
    "wavelength": "Emission",
    "refractive_index": "Medium",
    "excitation": "Excitation",
    "pinhole": "Pinhole",
    "sheet": "Sheet",
}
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
            "air 1, oil 1.515",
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
        self.stated = Text()
        self._shown: object = None
        self.widgets = [self.kind, self.stated, *self._details, self.show_button]
        self.kind.changed.connect(self._show_needed)
        self.sample.changed.connect(self._show_needed)
        self._show_needed()

    def _show_needed(self) -> None:
        needed, is_matched = self._needs.get(self.kind.value, []), not self.sample.value.strip()
        for control in self._details:
            set_visible(control, control in needed and not (control is self.depth and is_matched))
        set_visible(self.show_button, self.kind.value != NONE)
        set_visible(self.stated, bool(self.stated.value) and self.kind.value in _OPTICS)

    def show_layer(self, layer: Image | None) -> None:
        """Fill in what its file states, unless the layer is the one that is shown already."""
        if (identity := layer and layer.unique_id) == self._shown:
            return
        self._shown, known = identity, layer and stated(layer)
        every = [channel.optics for channel in known.channels] if known else []
        kinds, states_optics = {each.microscope for each in every}, any(map(Optics.known, every))
        if (
            self.kind.value in _OPTICS
            and len(kinds) == 1
            and (kind := _KINDS.get(kinds.pop() or ""))
        ):
            self.kind.value = kind
        controls = {
            "numerical_aperture": (self.aperture, 1),
            "wavelength": (self.wavelength, 1000),
            "refractive_index": (self.index, 1),
            "excitation": (self.excitation, 1000),
            "pinhole": (self.pinhole, 1),
            "sheet": (self.sheet, 1),
            "sample_index": (self.sample, 1),
            "depth": (self.depth, 1),
        }
        for name, (control, factor) in controls.items():
            values = [getattr(each, name) for each in every]
            values = values if factor > 1 and len(set(values)) > 1 else values[:1]
            if values and all(values):
                control.offer([factor * each for each in values])
            else:  # the usual immersion would pass for the file's
                control.offer([] if control is self.index and states_optics else None)
        self.stated.value = _source_of(every)
        self._show_needed()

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


def _source_of(every: list[Optics]) -> str:
    """Which of the values are the file's."""
    if not any(each.known() for each in every):
        return ""
    if any(each.microscope == "transmitted" for each in every):
        return (
            "The file says that this holds transmitted light, which these optics do not describe."
        )
    lacking = [name for each in every for name in missing(each)]
    lacking += ["pinhole" for each in every if each.microscope == "confocal" and not each.pinhole]
    words = " and ".join(_LABELS[name] for name in dict.fromkeys(lacking))
    return f"Filled in from the file, except {words}." if words else "Filled in from the file."


def _numbers(label: str, hint: str, tooltip: str) -> NumberEdit:
    return NumberEdit(None, hint, several=True, label=label, tooltip=tooltip)


def _listed(control: NumberEdit) -> tuple[float, ...] | None:
    value = control.read()
    return value if value is None or isinstance(value, tuple) else (float(value),)


def _required(control: NumberEdit) -> tuple[float, ...]:
    if (numbers := _listed(control)) is None:
        raise ValueError(f"Fill in {control.label}, for the PSF.")
    return numbers
