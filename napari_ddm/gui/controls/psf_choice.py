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
from napari_ddm.gui.controls.edits import NumberEdit, PathEdit
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.export_code import data_expression, file_for
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import edition, micrometres_of, shape_of
from napari_ddm.gui.sources import Sources
from napari_ddm.io.metadata import Optics
from napari_ddm.psf.optics import OPTICS, OpticalSetting, Spelling, missing
from napari_ddm.psf.specifications import MeasuredPsf
from napari_ddm.typed import Unit, voxel_size

NONE, LAYER, GAUSSIAN = "None", "A layer, as it is", "Gaussian"
BEADS, FILE = "Beads in a layer", "Beads in a file"
WIDEFIELD, CONFOCAL = "Widefield optics", "Confocal optics"
TWO_PHOTON, LIGHT_SHEET = "Two-photon optics", "Light-sheet optics"
_OPTICS = WIDEFIELD, CONFOCAL, TWO_PHOTON, LIGHT_SHEET
_KINDS = {kind.split()[0].lower(): kind for kind in _OPTICS}
_USUAL = {"medium": 1.515, "pinhole": 1}  # what a control starts with
_LARGEST_LAYER = 2**25  # pixels: more is surely the wrong layer


class PsfControls:
    """A list of the kinds of PSF, and the fields that the chosen kind needs."""

    def __init__(self, layers: LayerList, help: str, *, optional: bool) -> None:
        kinds = ([NONE] if optional else []) + [*_OPTICS, BEADS, FILE, GAUSSIAN, LAYER]
        self.kind = ComboBox(name="psf", label="PSF", choices=kinds, tooltip=help)
        self.layer = LayerChoice(
            layers,
            (Image,),
            nothing="Choose…",
            label="Layer",
            tooltip="With one more axis than space has, the first gives a PSF to each channel.",
        )
        self.file = PathEdit("file", "File", "A TIFF of beads.", "*.tif *.tiff *.npy")
        self.widths = _numbers_edit(
            "FWHM",
            "z y x",
            "The full width at half maximum along each axis, in the unit of the voxel size, or in "
            "pixels if there is none.",
            "µm or px",
        )
        self.optics = {each.flag: _control_for(each) for each in OPTICS}
        self.voxel = _numbers_edit(
            "Voxel",
            "µm; from the layer",
            "The image's voxel size in µm, as z y x; one number serves both y and x. Leave it "
            "empty if the layer's scale has it.",
            "µm",
        )
        self.show_button = PushButton(text="Show the PSF", tooltip="Add it as a layer.")
        self._needs: dict[str, list[Any]] = {
            LAYER: [self.layer],
            BEADS: [self.layer, self.voxel],
            FILE: [self.file, self.voxel],
            GAUSSIAN: [self.widths, self.voxel],
        }
        for microscope, kind in _KINDS.items():
            used = (self.optics[each.flag] for each in OPTICS if microscope in each.used_by)
            self._needs[kind] = [*used, self.voxel]
        self._details = [self.layer, self.file, self.widths, *self.optics.values(), self.voxel]
        self.stated = Text()
        self._shown: object = None
        self._stated_kind: str | None = None
        self._optional, self._own_kind = optional, WIDEFIELD  # the user's, for other files
        for flag, control in self.optics.items():
            control.remembered = remembered.recalled(f"optics/{flag}")
            control.value = control.remembered or control.value
        remembered.restore({} if optional else {"optics/psf": self.kind})
        self.widgets = [self.kind, self.stated, *self._details, self.show_button]
        self.kind.changed.connect(self._show_needed)
        self.optics["sample"].changed.connect(self._show_needed)
        self._show_needed()

    def _show_needed(self) -> None:
        needed = self._needs.get(self.kind.value, [])
        unused = None if self.optics["sample"].value.strip() else self.optics["depth"]
        for control in self._details:
            set_visible(control, control in needed and control is not unused)
        set_visible(self.show_button, self.kind.value != NONE)
        set_visible(self.stated, bool(self.stated.value) and self.kind.value in _OPTICS)

    def show_sources(self, sources: Sources | None) -> None:
        """Fill in the optics that the sources' file states, unless they are shown already."""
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
        for setting in OPTICS:
            control, factor = self.optics[setting.flag], 1000 if setting.unit == "nm" else 1
            values = [getattr(each, setting.name) for each in every]
            if values and all(values):
                shown = values if factor > 1 and len(set(values)) > 1 else values[:1]
                control.offer([factor * each for each in shown])
            else:  # the usual immersion would pass for the file's
                control.offer([] if control is self.optics["medium"] and states_optics else None)
        own = (c for c in self._needs.get(self.kind.value, []) if c in self.optics.values())
        kept = [c.label for c in own if c.value == c.remembered != "" and not c.is_the_files]
        earlier = f" From last time: {', '.join(kept)}." if kept else ""
        self.stated.value = (_origin_message(every) + earlier).strip()
        self._show_needed()

    @property
    def awaits_a_layer(self) -> bool:
        """Whether the next layer that the user opens is likely to be the PSF."""
        return self.kind.value in (LAYER, BEADS) and self.layer.layer is None

    def remember(self) -> None:
        """Store the typed optics, for later images whose files do not state them."""
        if self.kind.value in _OPTICS:
            needed = self._needs[self.kind.value]
            typed = {k: c for k, c in self.optics.items() if c in needed and not c.is_the_files}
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

    def read(self, sources: Sources, axes: str) -> dict[str, Any]:
        """Return the PSF settings as a `Step` holds them, keyed by command-line flag."""
        kind = self.kind.value
        if kind in (LAYER, BEADS):
            measured = self._from_layer(sources.layer, sum(name in SPACE for name in axes))
            return {"beads" if kind == BEADS else "psf": measured}
        if kind == FILE:
            if not (path := self.file.read()):
                raise ValueError("Under File, choose the file of beads.")
            return {"beads": MeasuredPsf.from_file(path, is_beads=True)}
        if kind == GAUSSIAN:
            return {"psf": "gaussian", "fwhm": _required(self.widths)}
        return {} if kind == NONE else self._typed_optics(sources)

    def _typed_optics(self, sources: Sources) -> dict[str, Any]:
        """The typed optics by flag, less what the file states, so a copy suits other files."""
        microscope, given = self.kind.value.split()[0].lower(), dict[str, Any]()
        if self.kind.value != self._stated_kind or self._optional:
            given["psf"] = microscope
        has_sample = bool(_listed(self.optics["sample"]))
        for setting in OPTICS:
            flag, control = setting.flag, self.optics[setting.flag]
            if microscope not in setting.used_by or (flag == "depth" and not has_sample):
                continue
            is_needed = microscope in setting.needed_by or flag in ("depth", "pinhole")
            values = _required(control) if is_needed else _listed(control)
            if values and not control.is_the_files:
                given[flag] = _per_channel(values, sources) if setting.unit == "nm" else values[0]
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


def _per_channel(values: tuple[float, ...], sources: Sources) -> tuple[float, ...]:
    """Expand wavelengths to one per channel, with a dummy for each transmitted-light channel."""
    if len(values) == 1 or len(values) != len(own := _fluorescent(sources)):
        return values
    left = iter(values)
    return tuple(next(left) if c.optics in own else values[0] for c in sources.stated_channels())


def _origin_message(every: list[Optics]) -> str:
    """The sentence that tells the user which optics were filled in from the file."""
    if not any(each.known() for each in every):
        return ""
    if any(each.microscope == "transmitted" for each in every):
        return (
            "The file says that this holds transmitted light, which these optics do not describe."
        )
    lacking = [name for each in every for name in missing(each)]
    lacking += ["pinhole" for each in every if each.microscope == "confocal" and not each.pinhole]
    words = " and ".join(Spelling.WIDGET.of(name) for name in dict.fromkeys(lacking))
    return f"Filled in from the file, except {words}." if words else "Filled in from the file."


def _control_for(setting: OpticalSetting) -> NumberEdit:
    return NumberEdit(
        _USUAL.get(setting.flag),
        setting.hint,
        several=setting.unit == "nm",
        unit=setting.unit,
        label=setting.label,
        tooltip=setting.help,
    )


def _numbers_edit(label: str, hint: str, tooltip: str, unit: Unit) -> NumberEdit:
    return NumberEdit(None, hint, several=True, unit=unit, label=label, tooltip=tooltip)


def _listed(control: NumberEdit) -> tuple[float, ...] | None:
    value = control.read()
    return value if value is None or isinstance(value, tuple) else (float(value),)


def _required(control: NumberEdit) -> tuple[float, ...]:
    if (numbers := _listed(control)) is None:
        raise ValueError(f"Fill in {control.label}, for the PSF.")
    return numbers
