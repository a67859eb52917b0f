"""All the controls that say what is to be solved."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.gui import remembered
from napari_ddm.gui.controls.channel_table import ChannelTable
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import group, set_visible
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.error_marks import ErrorMarks
from napari_ddm.gui.controls.image_choice import ImageControls
from napari_ddm.gui.controls.layer_choice import (
    LayerChoice,
)
from napari_ddm.gui.controls.model_fields import MethodChoice, ModelFields
from napari_ddm.gui.controls.output_choice import OutputControls
from napari_ddm.gui.controls.scope import ScopeControls
from napari_ddm.gui.display import LabelDisplay
from napari_ddm.gui.layer_files import is_a_psf
from napari_ddm.gui.layers import shape_of
from napari_ddm.gui.settings import Settings
from napari_ddm.gui.sources import Sources, channels_of
from napari_ddm.models.operation import Operation

_TIME_STEPS: list[tuple[str, float | str | None]] = [
    ("Keep frames separate", None),
    ("Automatic", "auto"),
    ("A little (step 4)", 4.0),
    ("More (step 2)", 2.0),
    ("As in space (step 1)", 1.0),
]


class SharedControls(NamedTuple):
    """The controls that a workflow has once for all of its steps."""

    image: ImageControls
    cluster: ClusterControls


class Form(QObject):
    """The controls of one step, which are read as `Settings`.

    In a workflow, `shared` are not its own, and `feed` gives it its layer.
    """

    changed = Signal()

    def __init__(
        self, viewer: Any, model: type[Operation], shared: SharedControls | None = None
    ) -> None:
        super().__init__()
        self._layers, self._is_shared = viewer.layers, shared is not None
        self._model, self.channels = model, ChannelTable()
        self.fields = ModelFields(model, viewer.layers, self.channels)
        self.image, self.cluster = shared or (
            ImageControls(viewer, self.is_a_psf),
            ClusterControls(viewer),
        )
        self.layer = LayerChoice(viewer.layers, (Image,)) if shared else self.image.layer
        self._is_silent = False
        self._fed: set[str] | None = None  # the ids of the only channels to offer
        self.scope = ScopeControls(viewer)
        self.output = OutputControls(segments=model._result_kind.labels)
        self.use_scale = CheckBox(
            value=True,
            text="Use the voxel size",
            tooltip="Smooth less across planes that lie further apart, and give sizes in µm.",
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
        for control in (self.layer, self.image.geometry, self.use_scale):
            control.changed.connect(self._show_layer)
        self.channels.changed.connect(self._show_channels)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self._show_channels)
        if psf and not shared:
            psf.layer.changed.connect(self._leave_psf)
        self._show_layer()
        others: list[Any] = [self.layer, self.image.geometry, self.cluster.controls]
        for each in (*self._groups, *others):
            each.changed.connect(self._announce)

    @property
    def offered(self) -> tuple[Image, ...]:
        """The layers that a run could solve together: the chosen one, and its image's channels."""
        if (layer := self.layer.layer) is None:
            return ()
        if self._model._result_kind.labels or "C" in self.image.axes.read():
            return (layer,)
        every = channels_of(layer, self._layers) or (layer,)
        return tuple(n for n in every if self._fed is None or str(n.unique_id) in self._fed)

    @property
    def sources(self) -> Sources | None:
        """The ticked layers, or None if there are none."""
        offered = self.offered
        return _sources(self.layer.layer, self.channels.ticked(offered) if offered[1:] else offered)

    @property
    def is_calibrated(self) -> bool:
        """Whether the step's lengths are in µm, and not in pixels."""
        return bool(self.use_scale.value) and self.image.is_calibrated

    @property
    def solved_dimensions(self) -> int:
        """Along how many axes the chosen layer would be solved; 2 if there is none."""
        if (layer := self.layer.layer) is None:
            return 2
        axes = self.image.axes.read()
        joins_frames = self._takes_time_step(axes) and self.time_step.value is not None
        return 2 + joins_frames + (dict(zip(axes, shape_of(layer), strict=False)).get("Z", 1) > 1)

    def feed(self, layers: Sequence[Image]) -> None:
        """Work on these layers, which are one image or some of its channels."""
        self._fed = {str(each.unique_id) for each in layers}
        if layers and self.layer.layer not in layers:
            self.layer.choose(layers[0])
        self._show_layer()

    def read(self) -> Settings:
        axes = self.image.read_axes()
        if (sources := self.sources) is None:
            raise ValueError("Tick at least one channel.")
        source = sources.layer
        if (tol := self.tolerance.read()) == 0:
            raise ValueError("Tolerance must be above 0.")
        spacing = self.image.read_spacing(source, axes) if self.use_scale.value else None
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

    def write(self, values: dict[str, Any]) -> None:
        """Show a step's values, but for its channels and files. The rest go to their defaults."""
        self.fields.write(values)
        if self.fields.psf and (sources := self.sources):
            self.fields.psf.write(values, sources)
        if (step := values.get("time_step")) not in self.time_step.choices:
            self.time_step.choices = [*_TIME_STEPS, (f"Step {step:g}", step)]
        self.time_step.value, self.invert.value = step, values.get("invert", False)
        if (method := values.get("method", "overlap")) not in self.method.choices:
            raise ValueError(f"The method {method} does not suit {self._model.title}.")
        self.method.value = method
        self.use_scale.value = not values.get("in_pixels")
        self.tolerance.write(values.get("tol", 1e-3))
        self.step_limit.write(values.get("max_iter"))
        self.tile.write(values.get("tile"))

    def remember(self) -> None:
        self.cluster.remember()
        remembered.remember({key: each.value for key, each in self._remembered_controls().items()})
        if self.fields.psf:
            self.fields.psf.remember()

    def set_enabled(self, enabled: bool) -> None:
        for each in self._groups:
            each.enabled = enabled
        if not self._is_shared:
            self.image.set_enabled(enabled)
            self.cluster.controls.enabled = enabled

    def _lay_out(self) -> None:
        segments = self._model._result_kind.labels and not self._model._result_kind.numbered
        main = group(*self.fields.main, self.time_step, *([self.invert] if segments else []))
        self.main = group(self.channels, main, labels=False)
        self.more = group(
            *self.fields.more,
            *([] if self._is_shared else self.scope.widgets),  # a recipe has no region
            *([self.relaxed] if segments else []),
            self.use_scale,
            self.method,
            self.tolerance,
            self.step_limit,
            self.tile,
        )
        self._groups = [self.main, self.more, self.output.controls]

    def _joins_frames(self, step: float | str | None) -> bool:
        if step is None:
            return True
        return not self.fields.sketch()._why_frames_stay_apart(automatic=step == "auto")

    def _takes_time_step(self, axes: str) -> bool:
        if (layer := self.layer.layer) is None or len(self.time_step.choices) == 1:
            return False
        return dict(zip(axes, shape_of(layer), strict=False)).get("T", 1) > 1

    def _show_layer(self) -> None:
        self._show_channels()
        with contextlib.suppress(RuntimeError):  # Qt has deleted the controls, with their window
            self.scope.show_axes(axes := self.image.axes.read())
            set_visible(self.time_step, self._takes_time_step(axes))
            self.fields.show_unit("µm" if self.is_calibrated else "pixels")

    def _show_channels(self) -> None:
        with contextlib.suppress(RuntimeError):  # as above
            self.channels.show_layers(offered := self.offered)
            if self.fields.psf:
                self.fields.psf.show_sources(self.sources, _sources(self.layer.layer, offered))

    def _leave_psf(self, psf: object) -> None:
        """Switch the Image choice to any larger layer if the selection set it to the PSF."""
        if isinstance(psf, Image) and psf is self.layer.layer:
            sizes = {each: math.prod(shape_of(each)) for each in self.layer.choices}
            self.layer.value = [psf, *(each for each in sizes if sizes[each] > sizes[psf])][-1]

    def is_a_psf(self, layer: Image) -> bool:
        """Whether a layer is named as a PSF, is chosen as one, or is likely to be."""
        psf = self.fields.psf
        return is_a_psf(layer) or bool(psf and (psf.layer.layer is layer or psf.awaits_a_layer))

    def _named_controls(self) -> dict[str, Any]:
        psf, named = self.fields.psf, dict(self.fields.controls)
        if psf:
            others = {"psf": psf.kind, "fwhm": psf.widths, "emission": self.channels}
            named |= {**psf.optics, **others, "beads": psf.file, "layer": psf.layer}
        named |= {"mask": self.fields.mask} if self.fields.mask else {}
        named |= {"voxel": self.image.voxel}
        named |= {"tol": self.tolerance, "max_iter": self.step_limit, "tile": self.tile}
        named |= {"out": self.output.path, "memory": self.output.memory}
        return named | {"time_step": self.time_step, "backend": self.cluster.address}

    def _remembered_controls(self) -> dict[str, Any]:
        """The controls to remember, except numbers in grey levels or pixels: they fit one image."""
        own = self.fields.controls.items()
        kept = {f"{self._model.__name__}/{k}": c for k, c in own if not isinstance(c, NumberEdit)}
        return kept | {"output/type": self.output.type, "output/memory": self.output.memory}

    def silence(self) -> None:
        """Announce no more changes, as those who listen have lost their controls."""
        self._is_silent = True

    def _announce(self) -> None:
        if not self._is_silent:
            self.changed.emit()


def _sources(chosen: Image | None, layers: tuple[Image, ...]) -> Sources | None:
    """Layers as a run's input, led by the chosen one if that is among them."""
    if not layers:
        return None
    return Sources(chosen if chosen in layers else layers[0], layers if layers[1:] else ())


def _whole_number(control: NumberEdit, unit: str) -> int | None:
    value = control.read()
    if value is not None and not (isinstance(value, float) and value.is_integer() and value > 0):
        raise ValueError(f"{control.label} must be a whole number of {unit}, above 0.")
    return None if value is None else int(value)
