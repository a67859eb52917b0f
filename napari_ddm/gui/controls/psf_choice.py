"""The controls that say where a PSF comes from."""

import math
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, PushButton
from napari.components import LayerList
from napari.layers import Image

from napari_ddm.axis_names import SPACE
from napari_ddm.gui import remembered
from napari_ddm.gui.controls.channel_table import ChannelTable, fluorescent, names_key
from napari_ddm.gui.controls.containers import Text, set_visible
from napari_ddm.gui.controls.edits import NumberEdit, PathEdit
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.objectives import ObjectiveChoice, Preset
from napari_ddm.gui.export_code import data_expression, file_for
from napari_ddm.gui.layer_files import finest_data, stated
from napari_ddm.gui.layers import edition, metadata_of, shape_of
from napari_ddm.gui.sources import Sources, image_key
from napari_ddm.io.metadata import Channel
from napari_ddm.psf.measured_psf import MeasuredPsf
from napari_ddm.psf.optics import (
    INTO_SAMPLE,
    OPTICS,
    TOWARDS_COVERSLIP,
    OpticalSetting,
    Spelling,
    missing,
    overrides_from,
)
from napari_ddm.psf.stated_optics import overridden
from napari_ddm.typed import Unit

NONE, LAYER, GAUSSIAN = "None", "A layer, as it is", "Gaussian"
BEADS, FILE = "Beads in a layer", "Beads in a file"
WIDEFIELD, CONFOCAL = "Widefield optics", "Confocal optics"
TWO_PHOTON, LIGHT_SHEET = "Two-photon optics", "Light-sheet optics"
_OPTICS = WIDEFIELD, CONFOCAL, TWO_PHOTON, LIGHT_SHEET
_KINDS = {kind.split()[0].lower(): kind for kind in _OPTICS}
_DIRECTIONS = [
    ("From the file or the fit", None),
    ("Into the sample", INTO_SAMPLE),
    ("Towards the coverslip", TOWARDS_COVERSLIP),
]
_USUAL = {"medium": 1.515, "pinhole": 1}  # what a control starts with
_IN_FIELDS = tuple(each for each in OPTICS if each.flag != "emission")
_MAIN = "na", "medium", "sheet"  # the other optics are under More
_OF_AN_OBJECTIVE = "na", "medium", "pinhole", "sheet"
_LARGEST_LAYER = 2**25  # pixels: more is surely the wrong layer


class PsfControls:
    """A list of the kinds of PSF, and the fields that the chosen kind needs."""

    def __init__(
        self, layers: LayerList, channels: ChannelTable, help: str, *, optional: bool
    ) -> None:
        """Make the controls. The emission wavelengths are typed into `channels`."""
        self._table = channels
        kinds = ([NONE] if optional else []) + [*_OPTICS, BEADS, FILE, GAUSSIAN, LAYER]
        self.kind = ComboBox(name="psf", label="PSF", choices=kinds, tooltip=help)
        self.layer = LayerChoice(
            layers,
            (Image,),
            nothing="Choose…",
            label="Layer",
            tooltip="With one more axis than space has, the first gives a PSF to each channel.",
        )
        self.file = PathEdit("file", "File", "An image of beads, in any format that opens.")
        self.widths = _numbers_edit(
            "FWHM",
            "z y x",
            "The full width at half maximum along each axis, in the unit of the voxel size, or in "
            "pixels if there is none.",
            "µm or px",
        )
        self.optics = {each.flag: _control_for(each) for each in _IN_FIELDS}
        self.objective = ObjectiveChoice(self._read_preset, self._write_preset)
        self.fit = CheckBox(
            value=not optional,
            text=Spelling.WIDGET.of("fit"),
            tooltip="Find the aperture and the aberration that explain the stack best, starting "
            "from these optics. It takes some seconds, and says what it found.",
        )
        self.direction = ComboBox(
            label=Spelling.WIDGET.of("direction"),
            choices=_DIRECTIONS,
            tooltip="The way in which the stack's planes follow each other.",
        )
        self.show_button = PushButton(text="Show the PSF", tooltip="Add it as a layer.")
        self._needs: dict[str, list[Any]] = {
            LAYER: [self.layer],
            BEADS: [self.layer],
            FILE: [self.file],
            GAUSSIAN: [self.widths],
        }
        for microscope, kind in _KINDS.items():
            used = (self.optics[each.flag] for each in _IN_FIELDS if microscope in each.used_by)
            self._needs[kind] = [*used, self.direction, self.objective]
        self._needs[WIDEFIELD].append(self.fit)
        main = [self.layer, self.file, self.widths, self.objective]
        main += [self.optics[flag] for flag in _MAIN]
        more: list[Any] = [control for flag, control in self.optics.items() if flag not in _MAIN]
        more += [self.direction, self.fit]
        self._details = main + more
        self._channels: list[Channel] = []  # the sources' fluorescent ones
        self.stated = Text()
        self._shown: object = None
        self._stated_kind: str | None = None
        self._optional, self._own_kind = optional, WIDEFIELD  # the user's, for other files
        for flag, control in self.optics.items():
            control.remembered = remembered.recalled(f"optics/{flag}")
            control.value = control.remembered or control.value
        remembered.restore({} if optional else {"optics/psf": self.kind})
        self.main, self.more = [self.kind, *main, self.stated], [*more, self.show_button]
        for each in self.kind, *self.optics.values():
            each.changed.connect(self.objective.follow_controls)
        for each in self.kind, self.fit, self.optics["sample"], self.optics["aberration"]:
            each.changed.connect(self._show_needed)
        self._show_needed()

    @property
    def _needed(self) -> list[Any]:
        """The controls that have a meaning, given the kind of PSF and what the others say."""
        needed, aberration = self._needs.get(self.kind.value, []), self.optics["aberration"]
        unused: list[Any] = [aberration] if self.fit.value else []
        if not self.optics["sample"].value.strip():
            unused.append(self.optics["depth"])
            if aberration in unused or aberration not in needed or not aberration.value.strip():
                unused.append(self.direction)
        return [control for control in needed if control not in unused]

    def _show_needed(self) -> None:
        needed = self._needed
        for control in self._details:
            set_visible(control, control in needed)
        self._table.show_wavelengths(self.kind.value in _OPTICS)
        set_visible(self.show_button, self.kind.value != NONE)
        set_visible(self.stated, bool(self.stated.value) and self.kind.value in _OPTICS)

    def show_sources(self, sources: Sources | None, whole: Sources | None) -> None:
        """Fill in the optics that the file states, once for each image. `whole` is all channels."""
        if (image := whole and image_key(whole.layer)) != self._shown:
            self._shown, self._channels = (
                image,
                fluorescent(whole.stated_channels() if whole else ()),
            )
            self._fill_in()
        self._channels = fluorescent(sources.stated_channels() if sources else ())

    def _fill_in(self) -> None:
        kinds = [each.optics.microscope for each in self._channels if each.optics.microscope]
        if self.kind.value != self._stated_kind:
            self._own_kind = self.kind.value
        self._stated_kind = _KINDS.get(kinds[0]) if kinds else None
        if self.kind.value in _OPTICS:
            self.kind.value = self._stated_kind or self._own_kind
        for setting in _IN_FIELDS:
            self._offer(setting)
        own = (c for c in self._needed if c in self.optics.values())
        kept = [c.label for c in own if c.value == c.remembered != "" and not c.is_the_files]
        earlier = f" From last time: {', '.join(kept)}." if kept else ""
        self.stated.value = (_origin_message(self._channels) + earlier).strip()
        self._show_needed()

    def _offer(self, setting: OpticalSetting) -> None:
        """Fill in one control from the file, or else from what is remembered."""
        control, lacking = self.optics[setting.flag], self._lacking(setting.name)
        values = [v for each in self._channels if (v := getattr(each.optics, setting.name))]
        if setting.unit != "nm":
            states_optics = any(each.optics.known() for each in self._channels)
            # The usual immersion would pass for the file's.
            control.offer(
                values[:1] or ([] if setting.flag == "medium" and states_optics else None)
            )
            return
        # A wavelength belongs to a dye, so it is recalled only for channels of the same names.
        was_recalled = control.value == control.remembered != ""
        control.remembered = remembered.recalled(f"optics/{setting.flag}")
        if lacking and remembered.recalled(f"optics/{setting.flag}_of") != names_key(lacking):
            control.remembered = ""
        if values and not lacking:
            control.offer(
                [1000 * each for each in (values if len(set(values)) > 1 else values[:1])]
            )
        elif values or was_recalled or not control.value:
            control.offer([])
        else:
            control.offer(None)

    def _lacking(self, name: str) -> list[Channel]:
        """The channels whose file does not state one of the optics."""
        return [each for each in self._channels if not getattr(each.optics, name)]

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
            self._table.remember()
            for each in _IN_FIELDS:
                if each.unit == "nm" and each.flag in typed:
                    channels = self._lacking(each.name) or self._channels
                    remembered.remember({f"optics/{each.flag}_of": names_key(channels)})
            if self.kind.value != self._stated_kind:
                remembered.remember({"optics/psf": self.kind.value})

    def _read_preset(self) -> Preset:
        return {"psf": self.kind.value} | {k: self.optics[k].value for k in _OF_AN_OBJECTIVE}

    def _write_preset(self, preset: Preset) -> None:
        if preset.get("psf") in _OPTICS:
            self.kind.value = preset["psf"]
        for flag in _OF_AN_OBJECTIVE:
            self.optics[flag].value = preset.get(flag, "")
        self.stated.show_text("")  # they are no longer the file's

    def write(self, values: dict[str, Any], sources: Sources) -> None:
        """Show a step's PSF settings over what the file states. Nothing remembered is used."""
        kind = values.get("psf")
        if beads := values.get("beads"):
            self.kind.value, self.file.text = FILE, beads
        elif kind == "gaussian":
            self.kind.value = GAUSSIAN
            self.widths.write(values.get("fwhm"))
        elif kind and kind not in _KINDS:  # the caller opens that file as a layer
            self.kind.value = LAYER
        elif self._optional and not values.keys() & {"psf", *(each.flag for each in OPTICS)}:
            self.kind.value = NONE
        else:
            self.kind.value = _KINDS.get(kind or "", self._stated_kind or WIDEFIELD)
        for flag, control in self.optics.items():
            if flag in values or not control.is_the_files:
                control.write(values.get(flag))
        self.fit.value = values.get("fit_psf", False)
        self.direction.value = values.get("direction")
        if "emission" in values:
            given = overrides_from({"emission": values["emission"]})
            channels = overridden(sources.stated_channels(), given, Spelling.WIDGET)
            self._table.write_wavelengths(channels)

    def read(self, sources: Sources, axes: str) -> dict[str, Any]:
        """Return the PSF settings as a `Step` holds them, keyed by command-line flag."""
        kind = self.kind.value
        if kind in (LAYER, BEADS):
            measured = self._from_layer(sources.layer)
            return {"beads" if kind == BEADS else "psf": measured}
        if kind == FILE:
            if not (path := self.file.read()):
                raise ValueError("Under File, choose the file of beads.")
            return {"beads": MeasuredPsf.from_file(path, is_beads=True)}
        if kind == GAUSSIAN:
            return {"psf": "gaussian", "fwhm": _required(self.widths)}
        return {} if kind == NONE else self._typed_optics(is_stack="Z" in axes)

    def _typed_optics(self, *, is_stack: bool) -> dict[str, Any]:
        """The typed optics by flag, less what the file states, so a copy suits other files."""
        microscope, given = self.kind.value.split()[0].lower(), dict[str, Any]()
        if self.kind.value != self._stated_kind or self._optional or self._fills_in("microscope"):
            given["psf"] = microscope
        needed = self._needed
        for setting in (each for each in _IN_FIELDS if self.optics[each.flag] in needed):
            flag, control = setting.flag, self.optics[setting.flag]
            is_needed = microscope in setting.needed_by or flag in ("depth", "pinhole")
            values = _required(control) if is_needed else control.read_all()
            if values and (not control.is_the_files or self._fills_in(setting.name)):
                given[flag] = values if setting.unit == "nm" else values[0]
        if wavelengths := self._table.read_wavelengths():
            given["emission"] = wavelengths
        if self.direction in needed and self.direction.value:
            given["direction"] = self.direction.value
        if self.fit in needed and self.fit.value and is_stack:
            given["fit_psf"] = True
        return given

    def _fills_in(self, name: str) -> bool:
        """Whether some channels lack one of the optics, on which all the others agree."""
        values = {getattr(each.optics, name) for each in self._channels}
        return None in values and len(values) == 2

    def _from_layer(self, source: Image) -> MeasuredPsf:
        if (layer := self.layer.layer) is None:
            raise ValueError("Under Layer, choose the layer that holds the PSF.")
        if layer is source or layer.rgb or math.prod(shape_of(layer)) > _LARGEST_LAYER:
            raise ValueError(
                f"The layer {layer.name!r} is no PSF. Choose a small grey image of the blur."
            )
        known = stated(layer)
        axes = known.axes if known and "C" in (known.axes or "") else None
        # Unless the file names a channel axis, the first of three may be one, or z.
        roles = axes or ("C" * layer.ndim + SPACE)[-layer.ndim :]
        naming = data_expression(layer), partial(file_for, layer)
        return MeasuredPsf(
            finest_data(layer),
            edition(layer),
            metadata_of(layer, roles).steps,
            self.kind.value == BEADS,
            *naming,
            axes=axes,
            names=tuple(each.name for each in known.channels) if known else (),
            optics=tuple(each.optics for each in known.channels) if known else (),
        )


def _origin_message(channels: list[Channel]) -> str:
    """The sentence that tells the user which optics were filled in from the file."""
    if not any(each.optics.known() for each in channels):
        return ""
    if any(each.optics.microscope == "transmitted" for each in channels):
        return (
            "The file says that this holds transmitted light, which these optics do not describe."
        )
    lacking: dict[str, list[str]] = {}
    for number, channel in enumerate(channels, 1):
        has_no_pinhole = channel.optics.microscope == "confocal" and not channel.optics.pinhole
        for name in missing(channel.optics) + (["pinhole"] if has_no_pinhole else []):
            lacking.setdefault(name, []).append(channel.name or f"channel {number}")
    lacking.pop("wavelength", None)  # the table of channels says that
    words = " and ".join(
        Spelling.WIDGET.of(name) + (f" of {', '.join(own)}" if len(own) < len(channels) else "")
        for name, own in lacking.items()
    )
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


def _required(control: NumberEdit) -> tuple[float, ...]:
    if not (numbers := control.read_all()):
        raise ValueError(f"Fill in {control.label}, for the PSF.")
    return numbers
