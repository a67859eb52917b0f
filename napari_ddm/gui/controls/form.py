"""All the controls that say what is to be solved."""

from typing import Any

from magicgui.widgets import CheckBox
from napari.layers import Image
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.gui.controls.axis_roles import AxisRoles
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import Section, group
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.method_choice import MethodChoice
from napari_ddm.gui.controls.model_fields import ModelFields
from napari_ddm.gui.controls.number_edit import NumberEdit
from napari_ddm.gui.controls.output_choice import OutputControls
from napari_ddm.gui.controls.scope import ScopeControls
from napari_ddm.gui.display import Look
from napari_ddm.gui.layers import micrometres_of, shape_of
from napari_ddm.gui.settings import Settings
from napari_ddm.models.base import Model
from napari_ddm.solver.request.axes import Axes


class Form(QObject):
    """A widget's controls, which are read as `Settings`."""

    changed = Signal()

    def __init__(self, viewer: Any, model: type[Model]) -> None:
        super().__init__()
        self._model, self.fields = model, ModelFields(model, viewer.layers)
        self.layer = LayerChoice(
            viewer.layers, (Image,), name="layer", label="Image", tooltip="The layer to work on."
        )
        self.axes, self.scope = AxisRoles(), ScopeControls(viewer)
        self.output, self.cluster = OutputControls(), ClusterControls()
        self.use_scale = CheckBox(
            value=True,
            text="Use the layer's voxel size",
            tooltip="Smooth less across planes that lie further apart, as the layer's scale says.",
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
            "tile": self._tile(),
        }
        options |= {"method": self.method.value, "backend": self.cluster.read()}
        return Settings(
            source,
            self._model,
            self.fields.read(),
            options | self.output.read(),
            self.scope.read(source, axes),
            self.fields.weight.factor if self.fields.weight else 1,
            self.fields.psf.read(source, axes) if self.fields.psf else None,
            self.fields.mask.layer if self.fields.mask else None,
            Look(self.invert.value, self.relaxed.value),
        )

    def set_enabled(self, enabled: bool) -> None:
        for each in self._groups:
            each.enabled = enabled

    def _lay_out(self) -> None:
        segments = self._model._result_kind.labels
        self.basic = group(
            self.layer, *self.fields.basic, *[self.invert] * segments, *self.scope.widgets
        )
        roles = group(self.axes, self.use_scale, labels=False)
        self.axes_section = Section("", "What each axis of the layer is.", roles.native)
        advanced = group(
            *self.fields.advanced,
            *[self.relaxed] * segments,
            self.method,
            self.tolerance,
            self.tile,
        )
        self.later_sections = [
            self.output.section,
            self.cluster.section,
            Section("Advanced", "The defaults suit most images.", advanced.native),
        ]
        self._groups = [self.basic, roles, self.output.controls, self.cluster.controls, advanced]

    def _tile(self) -> int | None:
        edge = self.tile.read()
        if edge is not None and not (isinstance(edge, float) and edge.is_integer()):
            raise ValueError("Tile must be a whole number of pixels.")
        return None if edge is None else int(edge)

    def _show_axes(self) -> None:
        self.axes.show_layer(self.layer.layer)
        self.axes_section.rename(f"Axes: {self.axes.summary()}")
        self.scope.show_axes(self.axes.read())

    def _announce(self) -> None:
        self.changed.emit()
