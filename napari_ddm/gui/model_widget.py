"""The dock widget of any model."""

from typing import Any, ClassVar

from magicgui.widgets import CheckBox, ComboBox, Container, LineEdit, PushButton, Widget
from napari.layers import Image
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QObject

from napari_ddm.gui.axis_roles import AxisRoles
from napari_ddm.gui.display import Look
from napari_ddm.gui.fields import ModelFields
from napari_ddm.gui.job import Job
from napari_ddm.gui.layer_choice import LayerChoice
from napari_ddm.gui.layers import unwrapped
from napari_ddm.gui.method_choice import MethodChoice
from napari_ddm.gui.number_edit import NumberEdit
from napari_ddm.gui.status import Status
from napari_ddm.gui.streaming import Stream
from napari_ddm.models.base import Model

_LABEL_WIDTH = 88
_PLACES = {"This computer": "threads", "Ray on this computer": "ray", "A Ray cluster": "address"}


class ModelWidget(Container[Widget]):
    model: ClassVar[type[Model]]

    def __init__(self, napari_viewer: Viewer) -> None:
        self._viewer = unwrapped(napari_viewer)
        self._fields = ModelFields(self.model, self._viewer.layers)
        self.run: Stream | None = None
        self.layer = LayerChoice(
            self._viewer.layers,
            (Image,),
            name="layer",
            label="Image",
            tooltip="The layer to work on.",
        )
        self.axes = AxisRoles()
        self.use_scale = CheckBox(
            value=True,
            text="Use the layer's voxel size",
            tooltip="Smooth less across planes that lie further apart, as the layer's scale says.",
        )
        self.backend = ComboBox(
            label="Run on",
            choices=list(_PLACES.items()),
            tooltip="Where the tiles are solved. The result is the same everywhere.",
        )
        self.address = LineEdit(
            label="Address",
            visible=False,
            tooltip="ray://host:10001, or host:6379 if this computer is a node of the cluster.",
        )
        self.method = MethodChoice(self._fields)
        self.tolerance = NumberEdit(
            1e-3,
            label="Tolerance",
            tooltip="Stop when the energy is within this fraction of its minimum.",
        )
        self.run_button = PushButton(text="Run", tooltip="Solve into a new layer.")
        self.cancel_button = PushButton(
            text="Cancel", enabled=False, tooltip="Stop, and keep the result so far."
        )
        self.status = Status()
        self._settings = _group(
            self.layer,
            *self._fields.basic,
            *self._extra_controls(),
            self.axes,
            self.backend,
            self.address,
        )
        self._advanced = _group(*self._fields.advanced, self.method, self.tolerance, self.use_scale)
        buttons = _group(self.run_button, self.cancel_button, layout="horizontal", labels=False)
        self.unfold = CheckBox(
            text="Show advanced options", tooltip="The defaults suit most images."
        )
        parts = [self._settings, self.unfold, self._advanced, buttons, self.status]
        super().__init__(widgets=parts, labels=False)
        self._lay_out()
        self._connect()

    def _lay_out(self) -> None:
        self._advanced.visible = False
        for control in (*self._settings, *self._advanced):
            if labelled := control._labeled_widget():
                labelled.label_width = _LABEL_WIDTH
        self.native.layout().addStretch()
        self.address.native.setPlaceholderText("ray://host:10001")

    def _connect(self) -> None:
        self.run_button.changed.connect(self._start)
        self.cancel_button.changed.connect(self._cancel)
        self.backend.changed.connect(self._show_address)
        self.layer.changed.connect(self._show_axes)
        self.unfold.changed.connect_setattr(self._advanced, "visible", maxargs=1)
        if psf := self._fields.psf:
            psf.show_button.changed.connect(self._show_psf)
            psf.show_needed()
        _Undocking(self)
        if isinstance(active := self._viewer.layers.selection.active, Image):
            self.layer.value = active
        self._show_axes()

    def _show_axes(self) -> None:
        self.axes.show_layer(self.layer.layer)

    def _show_address(self) -> None:
        self.address.visible = self.backend.value == "address"

    def _source(self) -> Image:
        if (source := self.layer.layer) is None:
            raise ValueError("Open an image first.")
        self._show_axes()  # the layer's data may have been replaced
        return source

    def _show_psf(self) -> None:
        assert self._fields.psf
        try:
            self._fields.psf.show(self._source(), self.axes.read())
        except (ValueError, TypeError) as error:
            self.status.show_error(error)

    def _start(self) -> None:
        try:
            source, options = self._source(), self._options()
            model = self._fields.read(source, options["axes"])
            self._tol = options["tol"]
            self.run = Stream(source, model, options, self._show_progress, self._look())
        except (ValueError, TypeError) as error:
            self.status.show_error(error)
        else:
            self.status.say("Starting…")
            self._set_running(True)

    def _options(self) -> dict[str, Any]:
        backend = self.backend.value
        if backend == "address" and not (backend := self.address.value.strip()):
            raise ValueError("Type the cluster's address, such as ray://host:10001.")
        if (tol := self.tolerance.read()) == 0:
            raise ValueError("Tolerance must be above 0.")
        options = {
            "axes": self.axes.read(),
            "method": self.method.value,
            "backend": backend,
            "tol": tol,
        }
        if self._fields.psf and (typed := self._fields.psf.typed_spacing()):
            options["spacing"] = typed
        return options if self.use_scale.value else {**options, "spacing": None}

    def _extra_controls(self) -> list[Widget]:
        return []

    def _look(self) -> Look:
        return Look()

    def _cancel(self) -> None:
        if self.run:
            self.run.cancel()

    def _show_progress(self, job: Job, ended: bool) -> None:
        try:
            self.status.show_job(job, ended, self._tol)
            if ended:
                self._set_running(False)
        except RuntimeError:  # Qt has deleted the controls, with their window
            self._cancel()

    def _set_running(self, running: bool) -> None:
        self._settings.enabled = self._advanced.enabled = self.run_button.enabled = not running
        self.cancel_button.enabled = running


class _Undocking(QObject):
    """Cancels the run when its dock is closed, which leaves the widget without a parent."""

    def __init__(self, widget: ModelWidget) -> None:
        super().__init__(widget.native)
        self._widget = widget
        widget.native.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and watched.parent() is None:
            self._widget._cancel()
        return False


def _group(*widgets: Widget, **options: Any) -> Container[Widget]:
    group = Container(widgets=list(widgets), **options)
    group.margins = (0, 0, 0, 0)
    return group
