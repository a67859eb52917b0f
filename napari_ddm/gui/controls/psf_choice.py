"""The controls that say where a PSF comes from."""

import math
from functools import partial
from typing import Any

from magicgui.widgets import ComboBox, PushButton
from napari.components import LayerList
from napari.layers import Image

from napari_ddm.axis_names import SPACE
from napari_ddm.gui import remembered
from napari_ddm.gui.controls.containers import Text, set_visible
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.number_edit import NumberEdit
from napari_ddm.gui.controls.path_edit import PathEdit
from napari_ddm.gui.export_code import data_expression, file_for
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import edition, micrometres_of, shape_of
from napari_ddm.gui.sources import Sources
from napari_ddm.io.metadata import Optics
from napari_ddm.psf.specifications import GaussianPsf, MeasuredPsf
from napari_ddm.psf.stated_optics import FLAGS, PsfSpecification, StatedPsf, missing
from napari_ddm.typed import Unit, voxel_size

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
_IN_NM = "emission", "excitation"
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
        self.file = PathEdit("file", "File", "A TIFF of beads.", "*.tif *.tiff *.npy")
        self.widths = _numbers(
            "FWHM",
            "z y x",
            "The full width at half maximum along each axis, in the unit of the voxel size, or in "
            "pixels if there is none.",
            "µm or px",
        )
        self.aperture = NumberEdit(None, "such as 1.4", label="NA", tooltip="On the objective.")
        self.wavelength = _numbers(
            "Emission",
            "nm, such as 520",
            "The wavelength of the light, in nm. Several numbers give one to each channel.",
            "nm",
        )
        self.index = NumberEdit(
            1.515,
            "air 1, oil 1.515",
            unit="index",
            label="Medium",
            tooltip="The immersion's refractive index: air 1, water 1.33, oil 1.515.",
        )
        self.pinhole = NumberEdit(
            1, unit="AU", label="Pinhole", tooltip="Its diameter in Airy units."
        )
        self.excitation = _numbers(
            "Excitation",
            "nm, such as 488",
            "The laser's wavelength, in nm. Several numbers give one to each channel. A confocal's "
            "may be left empty, for 0.93 of the emission.",
            "nm",
        )
        self.sheet = NumberEdit(
            None,
            "µm, such as 2",
            unit="µm",
            label="Sheet",
            tooltip="The sheet's thickness (FWHM), in µm.",
        )
        self.sample = NumberEdit(
            None,
            "as the medium",
            unit="index",
            label="Sample",
            tooltip="The sample's refractive index, if it is not the immersion's: living cells "
            "1.35, glycerol 1.47.",
        )
        self.depth = NumberEdit(
            None,
            "µm",
            unit="µm",
            label="Depth",
            tooltip="The specimen's distance from the coverslip, in µm. The first plane is taken "
            "to be the nearest.",
        )
        self.voxel = _numbers(
            "Voxel",
            "µm; from the layer",
            "The image's voxel size in µm, as z y x; one number serves both y and x. Leave it "
            "empty if the layer's scale has it.",
            "µm",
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
        self._stated_kind: str | None = None
        self._optional, self._own_kind = optional, WIDEFIELD  # the user's, for other files
        # By the command's flags.
        self.optics = {"na": self.aperture, "emission": self.wavelength, "medium": self.index}
        self.optics |= {"excitation": self.excitation, "pinhole": self.pinhole, "sheet": self.sheet}
        self.optics |= {"sample": self.sample, "depth": self.depth}
        for flag, control in self.optics.items():
            control.remembered = remembered.recalled(f"optics/{flag}")
            control.value = control.remembered or control.value
        remembered.restore({} if optional else {"optics/psf": self.kind})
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

    def show_sources(self, sources: Sources | None) -> None:
        """Fill in what their file states, unless they are those that are shown already."""
        if (identity := sources and [each.unique_id for each in sources.layers]) == self._shown:
            return
        self._shown, every = identity, _fluorescent(sources) if sources else []
        kinds, states_optics = {each.microscope for each in every}, any(map(Optics.known, every))
        is_stated = kinds and kinds <= set(_KINDS)
        if self.kind.value != self._stated_kind:
            self._own_kind = self.kind.value
        self._stated_kind = _KINDS[every[0].microscope or ""] if is_stated else None
        if self.kind.value in _OPTICS:
            self.kind.value = self._stated_kind or self._own_kind
        for name, flag in FLAGS.items():
            if (control := self.optics.get(flag)) is None:
                continue
            values, factor = [getattr(each, name) for each in every], 1000 if flag in _IN_NM else 1
            if values and all(values):
                shown = values if factor > 1 and len(set(values)) > 1 else values[:1]
                control.offer([factor * each for each in shown])
            else:  # the usual immersion would pass for the file's
                control.offer([] if control is self.index and states_optics else None)
        own = (c for c in self._needs.get(self.kind.value, []) if c in self.optics.values())
        kept = [c.label for c in own if c.value == c.remembered != "" and not c.is_the_files]
        earlier = f" From last time: {', '.join(kept)}." * bool(kept)
        self.stated.value = (_source_of(every) + earlier).strip()
        self._show_needed()

    @property
    def awaits_a_layer(self) -> bool:
        """Whether the next layer that the user opens is likely to be the PSF."""
        return self.kind.value in (LAYER, BEADS) and self.layer.layer is None

    def remember(self) -> None:
        """What was typed, for images whose files do not state it."""
        if self.kind.value in _OPTICS:
            typed = {flag: c for flag, c in self._needed_optics().items() if not c.is_the_files}
            for control in typed.values():
                control.remembered = control.value
            remembered.remember({f"optics/{flag}": c.value for flag, c in typed.items()})
            if self.kind.value != self._stated_kind:
                remembered.remember({"optics/psf": self.kind.value})

    def typed_spacing(self, space: str) -> tuple[float, ...] | None:
        steps = _listed(self.voxel) if self.voxel in self._needs.get(self.kind.value, []) else None
        if steps and len(steps := voxel_size(steps, space)) != len(space):
            raise ValueError(f"Voxel needs {len(space)} numbers, for {' '.join(space).lower()}.")
        return steps

    def read(self, sources: Sources, axes: str) -> PsfSpecification | None:
        kind, source = self.kind.value, sources.layer
        if kind in (LAYER, BEADS):
            return self._from_layer(source, sum(name in SPACE for name in axes))
        if kind == FILE:
            if not (path := self.file.read()):
                raise ValueError("Under File, choose the file of beads.")
            return MeasuredPsf.from_file(path, is_beads=True)
        if kind == GAUSSIAN:
            return GaussianPsf(_required(self.widths))
        if kind == NONE:
            return None
        return StatedPsf(sources.stated_channels(), self._typed_optics(sources))

    def _needed_optics(self) -> dict[str, NumberEdit]:
        return {flag: c for flag, c in self.optics.items() if c in self._needs[self.kind.value]}

    def _typed_optics(self, sources: Sources) -> dict[str, Any]:
        """Only what the file does not say, so that a copy of these suits other files too."""
        kind, given = self.kind.value, dict[str, Any]()
        if kind != self._stated_kind or self._optional:
            given["psf"] = kind.split()[0].lower()
        optional = {"sample", *["depth"] * (not _listed(self.sample))}
        optional |= set() if kind == TWO_PHOTON else {"excitation"}
        for flag, control in self._needed_optics().items():
            values = _listed(control) if flag in optional else _required(control)
            if values and not control.is_the_files and (flag != "depth" or _listed(self.sample)):
                given[flag] = _for_each(values, sources) if flag in _IN_NM else values[0]
        return given

    def _from_layer(self, source: Image, ndim: int) -> MeasuredPsf:
        if (layer := self.layer.layer) is None:
            raise ValueError("Under Layer, choose the layer that holds the PSF.")
        if layer is source or layer.rgb or math.prod(shape_of(layer)) > _LARGEST_LAYER:
            raise ValueError(
                f"The layer {layer.name!r} is no PSF. Choose a small grey image of the blur."
            )
        spacing = micrometres_of(layer, ("C" * layer.ndim + SPACE[-ndim:])[-layer.ndim :])
        naming = data_expression(layer), partial(file_for, layer)
        is_beads = self.kind.value == BEADS
        return MeasuredPsf(finest_data(layer), edition(layer), spacing, is_beads, *naming)


def _fluorescent(sources: Sources) -> list[Optics]:
    """The optics of the channels that are not transmitted light, unless all are."""
    every = [channel.optics for channel in sources.stated_channels()]
    return [each for each in every if each.microscope != "transmitted"] or every


def _for_each(values: tuple[float, ...], sources: Sources) -> tuple[float, ...]:
    """A channel of transmitted light needs no wavelength, and is given any."""
    if len(values) == 1 or len(values) != len(own := _fluorescent(sources)):
        return values
    left = iter(values)
    return tuple(next(left) if c.optics in own else values[0] for c in sources.stated_channels())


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


def _numbers(label: str, hint: str, tooltip: str, unit: Unit) -> NumberEdit:
    return NumberEdit(None, hint, several=True, unit=unit, label=label, tooltip=tooltip)


def _listed(control: NumberEdit) -> tuple[float, ...] | None:
    value = control.read()
    return value if value is None or isinstance(value, tuple) else (float(value),)


def _required(control: NumberEdit) -> tuple[float, ...]:
    if (numbers := _listed(control)) is None:
        raise ValueError(f"Fill in {control.label}, for the PSF.")
    return numbers
