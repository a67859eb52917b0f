"""All the controls that say what is to be solved."""

from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.gui.controls.axis_roles import AxisRoles
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import Section, group, set_visible
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.method_choice import MethodChoice
from napari_ddm.gui.controls.model_fields import ModelFields
from napari_ddm.gui.controls.number_edit import NumberEdit
from napari_ddm.gui.controls.output_choice import OutputControls
from napari_ddm.gui.controls.scope import ScopeControls
from napari_ddm.gui.display import Look
from napari_ddm.gui.layer_files import other_channels
from napari_ddm.gui.layers import micrometres_of, shape_of
from napari_ddm.gui.settings import Settings
from napari_ddm.models.base import Model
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

    def __init__(self, viewer: Any, model: type[Model]) -> None:
        super().__init__()
        self._layers = viewer.layers
        self._model, self.fields = model, ModelFields(model, viewer.layers)
        self.layer = LayerChoice(
            viewer.layers, (Image,), name="layer", label="Image", tooltip="The layer to work on."
        )
        self.axes, self.scope = AxisRoles(), ScopeControls(viewer)
        self.output, self.cluster = (
            OutputControls(segments=model._result_kind.labels),
            ClusterControls(viewer),
        )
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
        for control in (self.layer, self.axes):
            control.changed.connect(self._show_axes)
        if isinstance(active := viewer.layers.selection.active, Image):
            self.layer.value = active
        self._show_axes()
        for each in self._groups:
            each.changed.connect(self._announce)

    def read(self) -> Settings:
        if (source := self.layer.layer) is None:
            raise ValueError("Open an image first.")
        self.axes.show_layer(source)  # its data may have been replaced
        axes = Axes.parse(self.axes.read(), shape_of(source)).names
        if (tol := self.tolerance.read()) == 0:
            raise ValueError("Tolerance must be above 0.")
        spacing = self.fields.psf.typed_spacing() if self.fields.psf else None
        if not spacing and self.use_scale.value:
            spacing = micrometres_of(source, axes)
        options: dict[str, Any] = {
            "axes": axes,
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
            source,
            self._model,
            self.fields.read(),
            options | self.output.read(),
            self.scope.read(source, axes),
            self.fields.psf.read(source, axes) if self.fields.psf else None,
            self.fields.mask.layer if self.fields.mask else None,
            Look(self.invert.value, self.relaxed.value),
            self.output.stored_type(),
            other_channels(source, self._layers) if self._model._result_kind.numbered else (),
        )

    def set_enabled(self, enabled: bool) -> None:
        for each in self._groups:
            each.enabled = enabled

    def _lay_out(self) -> None:
        segments = self._model._result_kind.labels and not self._model._result_kind.numbered
        self.basic = group(
            self.layer,
            *self.fields.basic,
            self.time_step,
            *[self.invert] * segments,
            *self.scope.widgets,
        )
        roles = group(self.axes, self.use_scale, labels=False)
        self.axes_section = Section("", "What each axis of the layer is.", roles.native)
        advanced = group(
            *self.fields.advanced,
            *[self.relaxed] * segments,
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
        if self.fields.psf:
            self.fields.psf.show_layer(self.layer.layer)
        set_visible(self.time_step, self._takes_time_step(self.axes.read()))

    def _announce(self) -> None:
        self.changed.emit()


def _whole_number(control: NumberEdit, unit: str) -> int | None:
    value = control.read()
    if value is not None and not (isinstance(value, float) and value.is_integer() and value > 0):
        raise ValueError(f"{control.label} must be a whole number of {unit}, above 0.")
    return None if value is None else int(value)
