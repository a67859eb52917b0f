"""All the controls that say what is to be solved."""

import contextlib
import math
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.axis_names import SPACE
from napari_ddm.gui import remembered
from napari_ddm.gui.controls.axis_roles import AxisRoles
from napari_ddm.gui.controls.channel_choice import OtherChannels
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import Section, group, set_visible
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.error_marks import ErrorMarks
from napari_ddm.gui.controls.layer_choice import (
    LayerChoice,
    LevelChoice,
    SelectionFollower,
    coarser_layers,
)
from napari_ddm.gui.controls.model_fields import MethodChoice, ModelFields
from napari_ddm.gui.controls.output_choice import OutputControls
from napari_ddm.gui.controls.scope import ScopeControls
from napari_ddm.gui.display import LabelDisplay
from napari_ddm.gui.layer_files import is_a_psf
from napari_ddm.gui.layers import micrometres_of, shape_of
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.sources import Sources, channels_of
from napari_ddm.models.operation import Operation
from napari_ddm.solver.request.axes import Axes

_TIME_STEPS: list[tuple[str, float | str | None]] = [
    ("Keep frames separate", None),
    ("Automatic", "auto"),
    ("A little (step 4)", 4.0),
    ("More (step 2)", 2.0),
    ("As in space (step 1)", 1.0),
]


class Form(QObject):
    """A widget's controls, which are read as `Settings`."""

    changed = Signal()

    def __init__(self, viewer: Any, model: type[Operation]) -> None:
        super().__init__()
        self._layers = viewer.layers
        self._model, self.fields = model, ModelFields(model, viewer.layers)
        self.layer = LayerChoice(
            viewer.layers, (Image,), name="layer", label="Image", tooltip="The layer to work on."
        )
        self.all_channels = CheckBox(
            value=True,
            visible=False,
            tooltip="Solve every channel layer of this image, each with its own automatic values.",
        )
        self.other_channels = OtherChannels()
        self.level = LevelChoice()
        self.axes, self.scope = AxisRoles(), ScopeControls(viewer)
        self.output = OutputControls(segments=model._result_kind.labels)
        self.cluster = ClusterControls(viewer)
        self.use_scale = CheckBox(
            value=True,
            text="Use the layer's voxel size",
            tooltip="Smooth less across planes that lie further apart, as the layer's scale says.",
        )
        self.time_step = ComboBox(
            label="Along time",
            choices=[each for each in _TIME_STEPS if self._joins_frames(each[1])],
            tooltip="Smooth a movie from frame to frame too. That removes more noise from a still "
            "specimen, and smears one that moves. Automatic smooths only as far as it helps.",
        )
        self.invert = CheckBox(text="Objects are dark", tooltip="Give label 1 to the darker class.")
        self.relaxed = CheckBox(
            text="Show the relaxed field",
            tooltip="Add the field from 0 to 1 that the labels cut at ½. Grey marks doubt.",
        )
        self.method = MethodChoice(self.fields)
        self.tolerance = NumberEdit(
            1e-3,
            label="Tolerance",
            tooltip="Stop when the energy is within this fraction of its minimum.",
        )
        self.step_limit = NumberEdit(
            None, "none", label="Step limit", tooltip="Stop after this many steps at the latest."
        )
        self.tile = NumberEdit(
            None,
            label="Tile",
            tooltip="A subdomain's edge in pixels. With the method overlap, in memory, it changes "
            "the result by rounding at most. Otherwise results differ within the tolerance.",
        )
        psf = self.fields.psf
        choices = self.layer, self.scope.shapes, self.fields.mask, psf.layer if psf else None
        self.layer_choices = [choice for choice in choices if choice is not None]
        self._lay_out()
        self.marks = ErrorMarks(self._named_controls())
        remembered.restore(self._remembered_controls())
        for control in (self.layer, self.axes, self.all_channels, self.other_channels.boxes):
            control.changed.connect(self._show_axes)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._show_channels)
        if psf:
            psf.layer.changed.connect(self._leave_psf)
        self.level.changed.connect(self._take_level)
        self.follower = SelectionFollower(viewer.layers, self.layer, self._is_a_psf)
        self._show_axes()
        for each in self._groups:
            each.changed.connect(self._announce)

    @property
    def sources(self) -> Sources | None:
        if (layer := self.layer.layer) is None:
            return None
        if self.all_channels.value:
            return Sources(layer, self._channels(layer))
        return Sources(layer, self.other_channels.chosen(layer, self._channels(layer)))

    def read(self) -> Settings:
        if (sources := self.sources) is None:
            raise ValueError("Open an image first.")
        source = sources.layer
        self.axes.show_layer(source)  # its data may have been replaced
        axes = Axes.parse(self.axes.read(), shape_of(source)).names
        space = "".join(name for name in axes if name in SPACE)
        if (tol := self.tolerance.read()) == 0:
            raise ValueError("Tolerance must be above 0.")
        spacing = self.fields.psf.typed_spacing(space) if self.fields.psf else None
        if not spacing and self.use_scale.value:
            spacing = micrometres_of(source, axes)
        options: dict[str, Any] = {
            "axes": f"C{axes}" if sources.channels else axes,
            "spacing": spacing,
            "tol": tol,
            "tile": _whole_number(self.tile, "pixels"),
        }
        if (limit := _whole_number(self.step_limit, "steps")) is not None:
            options["max_iter"] = limit
        if self._takes_time_step(axes) and self.time_step.value is not None:
            options["time_step"] = self.time_step.value
        options |= {"method": self.method.value, "backend": self.cluster.read()}
        return Settings(
            sources,
            self._model,
            self.fields.read(),
            options | self.output.read(),
            sources.lifted(self.scope.read(source, axes)),
            self.fields.psf.read(sources, axes) if self.fields.psf else {},
            self.fields.mask.layer if self.fields.mask else None,
            LabelDisplay(self.invert.value, self.relaxed.value),
            self.output.stored_type(),
            channels_of(source, self._layers),
        )

    def remember(self) -> None:
        self.cluster.remember()
        remembered.remember({key: each.value for key, each in self._remembered_controls().items()})
        if self.fields.psf:
            self.fields.psf.remember()

    def set_enabled(self, enabled: bool) -> None:
        self.follower.is_paused = not enabled  # or Run again would take the result as its image
        for each in self._groups:
            each.enabled = enabled

    def _lay_out(self) -> None:
        segments = self._model._result_kind.labels and not self._model._result_kind.numbered
        self.basic = group(
            self.layer,
            self.all_channels,
            self.other_channels.boxes,
            self.level,
            *self.fields.basic,
            self.time_step,
            *([self.invert] if segments else []),
            *self.scope.widgets,
        )
        roles = group(self.axes, self.use_scale, labels=False)
        self.axes_section = Section("", "What each axis of the layer is.", roles.native)
        advanced = group(
            *self.fields.advanced,
            *([self.relaxed] if segments else []),
            self.method,
            self.tolerance,
            self.step_limit,
            self.tile,
        )
        self.later_sections = [
            self.output.section,
            self.cluster.section,
            Section("Advanced", "The defaults suit most images.", advanced.native),
        ]
        self._groups = [self.basic, roles, self.output.controls, self.cluster.controls, advanced]

    def _joins_frames(self, step: float | str | None) -> bool:
        if step is None:
            return True
        return not self.fields.sketch()._why_frames_stay_apart(automatic=step == "auto")

    def _takes_time_step(self, axes: str) -> bool:
        if (layer := self.layer.layer) is None or len(self.time_step.choices) == 1:
            return False
        lengths = dict(zip(axes, shape_of(layer), strict=False))
        return lengths.get("T", 1) > 1 and lengths.get("Z", 1) == 1

    def _show_axes(self) -> None:
        self.axes.show_layer(self.layer.layer)
        self.axes_section.rename(f"Axes: {self.axes.summary()}")
        self.scope.show_axes(self.axes.read())
        self.level.show_layer(self.layer.layer)
        self._show_channels()
        set_visible(self.time_step, self._takes_time_step(self.axes.read()))

    def _channels(self, layer: Image | None) -> tuple[Image, ...]:
        """The channel layers of a layer's image that a run could solve together."""
        if layer is None or self._model._result_kind.labels or "C" in self.axes.read():
            return ()
        return channels_of(layer, self._layers)

    def _show_channels(self) -> None:
        with contextlib.suppress(RuntimeError):  # Qt has deleted the controls, with their window
            count = len(channels := self._channels(self.layer.layer))
            self.other_channels.offer(self.layer.layer, () if self.all_channels.value else channels)
            self.all_channels.text = f"All {count} channels"
            set_visible(self.all_channels, bool(count))
            if self.fields.psf:
                self.fields.psf.show_sources(self.sources)

    def _take_level(self, level: int | None) -> None:
        if level and (layer := self.layer.layer) is not None:
            layers = channels_of(layer, self._layers) or (layer,)
            self._layers.extend(coarser := coarser_layers(layers, level))
            self.layer.value = coarser[layers.index(layer)]

    def _leave_psf(self, psf: object) -> None:
        """Switch the Image choice to any larger layer if the selection set it to the PSF."""
        if isinstance(psf, Image) and psf is self.layer.layer:
            sizes = {each: math.prod(shape_of(each)) for each in self.layer.choices}
            self.layer.value = [psf, *(each for each in sizes if sizes[each] > sizes[psf])][-1]

    def _is_a_psf(self, layer: Image) -> bool:
        psf = self.fields.psf
        return is_a_psf(layer) or bool(psf and (psf.layer.layer is layer or psf.awaits_a_layer))

    def _named_controls(self) -> dict[str, Any]:
        psf, named = self.fields.psf, dict(self.fields.controls)
        if psf:
            others = {"psf": psf.kind, "fwhm": psf.widths, "voxel": psf.voxel}
            named |= {**psf.optics, **others, "beads": psf.file, "layer": psf.layer}
        named |= {"mask": self.fields.mask} if self.fields.mask else {}
        named |= {"tol": self.tolerance, "max_iter": self.step_limit, "tile": self.tile}
        named |= {"out": self.output.path, "memory": self.output.memory}
        return named | {"time_step": self.time_step, "backend": self.cluster.address}

    def _remembered_controls(self) -> dict[str, Any]:
        """The controls to remember, except numbers in grey levels or pixels: they fit one image."""
        own = self.fields.controls.items()
        kept = {f"{self._model.__name__}/{k}": c for k, c in own if not isinstance(c, NumberEdit)}
        return kept | {"output/type": self.output.type, "output/memory": self.output.memory}

    def _announce(self) -> None:
        self.changed.emit()


def _whole_number(control: NumberEdit, unit: str) -> int | None:
    value = control.read()
    if value is not None and not (isinstance(value, float) and value.is_integer() and value > 0):
        raise ValueError(f"{control.label} must be a whole number of {unit}, above 0.")
    return None if value is None else int(value)
