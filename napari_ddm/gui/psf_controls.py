"""The controls that say where a PSF comes from."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from magicgui.widgets import ComboBox, FileEdit, PushButton
from napari.components import LayerList
from napari.layers import Image
from napari.utils.notifications import show_info
from numpy.typing import NDArray

from napari_ddm import psf
from napari_ddm.axis_names import SPACE
from napari_ddm.gui.layer_choice import LayerChoice
from napari_ddm.gui.layers import finest_data, micrometres_of
from napari_ddm.gui.number_edit import NumberEdit
from napari_ddm.psf.beads import distilled

Spacing: TypeAlias = tuple[float, ...] | None

NONE, LAYER, GAUSSIAN = "None", "A layer, as it is", "Gaussian"
BEADS, FILE = "Beads in a layer", "Beads in a file"
WIDEFIELD, CONFOCAL = "Widefield optics", "Confocal optics"
_LARGEST_LAYER = 2**25  # pixels: more is surely the wrong layer, and would freeze the window


class PsfControls:
    def __init__(self, layers: LayerList, help: str, *, optional: bool) -> None:
        self._layers = layers
        kinds = [NONE] * optional + [WIDEFIELD, CONFOCAL, BEADS, FILE, GAUSSIAN, LAYER]
        self.kind = ComboBox(name="psf", label="PSF", choices=kinds, tooltip=help)
        self.layer = LayerChoice(
            layers,
            (Image,),
            nothing="Choose…",
            label="Layer",
            tooltip="With one more axis than space has, the first gives a PSF to each channel.",
        )
        self.file = FileEdit(label="File", filter="*.tif *.tiff *.npy", tooltip="A TIFF of beads.")
        self.file.choose_btn.text = "…"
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
        self.voxel = _numbers(
            "Voxel",
            "µm; from the layer",
            "The image's voxel size in µm, as z y x. Leave it empty if the layer's scale has it.",
        )
        self.show_button = PushButton(text="Show the PSF", tooltip="Add it as a layer.")
        optics = [self.aperture, self.wavelength, self.index, self.voxel]
        self._needs: dict[str, list[Any]] = {
            LAYER: [self.layer],
            BEADS: [self.layer, self.voxel],
            FILE: [self.file, self.voxel],
            GAUSSIAN: [self.widths, self.voxel],
            WIDEFIELD: optics,
            CONFOCAL: [*optics, self.pinhole],
        }
        self._details: list[Any] = [self.layer, self.file, self.widths, *optics[:3]]
        self._details += [self.pinhole, self.voxel]
        self.widgets = [self.kind, *self._details, self.show_button]
        self.kind.changed.connect(self.show_needed)

    def show_needed(self) -> None:
        for control in self._details:
            control.visible = control in self._needs.get(self.kind.value, [])
        self.show_button.visible = self.kind.value != NONE

    def typed_spacing(self) -> Spacing:
        return _listed(self.voxel) if self.voxel in self._needs.get(self.kind.value, []) else None

    def read(self, source: Image, axes: str) -> list[NDArray[Any]]:
        """None, one, or one for each channel."""
        space = [name for name in axes.upper() if name in SPACE]
        spacing = self.typed_spacing() or micrometres_of(source, axes)
        if spacing and len(spacing) != len(space):
            raise ValueError(f"Voxel needs {len(space)} numbers, for {' '.join(space).lower()}.")
        kind = self.kind.value
        if kind == NONE:
            return []
        if kind in (LAYER, BEADS):
            return self._from_layer(source, len(space), spacing)
        if kind == FILE:
            return [_from_beads(str(self.file.value), spacing, None)]
        if kind == GAUSSIAN:
            widths = _required(self.widths)
            return [
                psf.gaussian(
                    fwhm=widths * len(space) if len(widths) == 1 else widths, spacing=spacing
                )
            ]
        lengths = dict(zip(axes.upper(), finest_data(source).shape, strict=True))
        return self._from_optics(space, spacing, lengths.get("Z"))

    def show(self, source: Image, axes: str) -> None:
        """Add the PSF in use as a layer, at the source's scale."""
        space = [axis for axis, name in enumerate(axes.upper()) if name in SPACE]
        found = self.read(source, axes)
        for number, each in enumerate(found, 1):
            name = f"PSF of {source.name}" + f", channel {number}" * (len(found) > 1)
            own = space[-each.ndim :]
            scale, units = source.scale[own], [source.units[axis] for axis in own]
            look = {"colormap": "inferno", "gamma": 0.4, "contrast_limits": (0, each.max())}
            # Its centre goes to the plane in view, wherever the image is.
            middle = source.extent.world.mean(axis=0)[own] - scale * (np.array(each.shape) // 2)
            self._layers.append(
                Image(
                    each, name=name, rgb=False, scale=scale, units=units, translate=middle, **look
                )
            )

    def _from_layer(self, source: Image, ndim: int, spacing: Spacing) -> list[NDArray[Any]]:
        if (layer := self.layer.layer) is None:
            raise ValueError("Choose the layer that holds the PSF.")
        if layer is source or layer.rgb or math.prod(finest_data(layer).shape) > _LARGEST_LAYER:
            raise ValueError(
                f"The layer {layer.name!r} is no PSF. Choose a small grey image of the blur."
            )
        data = np.asarray(finest_data(layer))
        arrays = list(data) if data.ndim == ndim + 1 and source.ndim > ndim else [data]
        theirs = micrometres_of(layer, ("C" * data.ndim + SPACE[-ndim:])[-data.ndim :])
        if self.kind.value == BEADS:
            return [_from_beads(each, spacing, theirs) for each in arrays]
        if spacing and theirs and not np.allclose(theirs, spacing[-len(theirs) :], 0.05, 0):
            raise ValueError(
                f"The PSF's voxel size, {list(theirs)}, is not the image's, {list(spacing)}. "
                f"Choose {BEADS!r} to have it resampled."
            )
        return arrays

    def _from_optics(
        self, space: list[str], spacing: Spacing, planes: int | None
    ) -> list[NDArray[Any]]:
        if spacing is None:
            raise ValueError("The layer has no voxel size. Type it under Voxel, in µm.")
        if not {"Y", "X"} <= set(space):
            raise ValueError("A PSF from the optics needs the axes Y and X.")
        order = [space.index(name) for name in SPACE if name in space]
        [aperture], [index] = _required(self.aperture), _required(self.index)
        found = []
        for nanometres in _required(self.wavelength):
            if not 100 <= nanometres <= 3000:
                raise ValueError(f"Emission is {nanometres:g}, but is in nm: green light is 520.")
            optics = aperture, nanometres / 1000, index, [spacing[axis] for axis in order]
            if self.kind.value == CONFOCAL:
                found.append(psf.confocal(*optics, pinhole=_required(self.pinhole)[0]))
            else:
                found.append(psf.widefield(*optics, planes=planes))
        return [each.transpose(np.argsort(order)) for each in found]


def _from_beads(beads: Any, spacing: Spacing, theirs: Sequence[float] | None) -> NDArray[Any]:
    found, notice = distilled(beads, spacing, theirs)
    show_info(notice)
    return found


def _numbers(label: str, hint: str, tooltip: str) -> NumberEdit:
    return NumberEdit(None, hint, several=True, label=label, tooltip=tooltip)


def _listed(control: NumberEdit) -> tuple[float, ...] | None:
    value = control.read()
    return value if value is None or isinstance(value, tuple) else (float(value),)


def _required(control: NumberEdit) -> tuple[float, ...]:
    if (numbers := _listed(control)) is None:
        raise ValueError(f"Fill in {control.label}, for the PSF.")
    return numbers
