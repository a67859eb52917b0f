"""The controls that choose the image: its layer, series and level, its axes and its voxel size."""

import contextlib
from collections.abc import Callable
from typing import Any

from napari.layers import Image

from napari_ddm.axis_names import SPACE
from napari_ddm.gui.controls.axis_roles import AxisRoles
from napari_ddm.gui.controls.containers import Section, group
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.layer_choice import (
    LayerChoice,
    LevelChoice,
    SelectionFollower,
    coarser_layers,
)
from napari_ddm.gui.controls.series_choice import SeriesChoice
from napari_ddm.gui.layer_files import is_a_psf, root_id
from napari_ddm.gui.layers import micrometres_of, set_voxel_size, shape_of
from napari_ddm.gui.sources import channels_of
from napari_ddm.solver.request.axes import Axes
from napari_ddm.typed import voxel_size


class ImageControls:
    """The choice of a dock's image, and the corrections of its axes and voxel size."""

    def __init__(self, viewer: Any, unless: Callable[[Image], bool] = is_a_psf) -> None:
        """Make the controls. They follow napari's selection, but not if `unless(layer)`."""
        self._viewer, self._layers = viewer, viewer.layers
        self.layer = LayerChoice(
            viewer.layers, (Image,), name="layer", label="Image", tooltip="The layer to work on."
        )
        self.level, self.axes = LevelChoice(), AxisRoles(self._with_channels)
        self.voxel = NumberEdit(
            None,
            several=True,
            unit="µm",
            label="Voxel",
            tooltip="The voxel size in µm, as z y x; one number serves both y and x. It becomes "
            "the scale of the image's layers.",
        )
        self.series = SeriesChoice(viewer)
        self.main = group(self.layer, self.series, self.level)
        self.geometry = group(group(self.axes, labels=False), group(self.voxel), labels=False)
        self.section = Section("", "What each axis is, and the voxel size.", self.geometry.native)
        self._typed_for: object = None
        self.follower = SelectionFollower(viewer.layers, self.layer, unless)
        for control in (self.layer, self.axes):
            control.changed.connect(self.show_layer)
        self.series.changed.connect(self._take_series)
        self.level.changed.connect(self._take_level)
        self.voxel.native.editingFinished.connect(self.apply_voxel)
        self.show_layer()

    @property
    def is_calibrated(self) -> bool:
        """Whether the image has a voxel size."""
        with contextlib.suppress(ValueError):
            axes = self.read_axes()
            return self.read_spacing(self.layer.layer, axes) is not None
        return False

    def read_axes(self) -> str:
        if (layer := self.layer.layer) is None:
            raise ValueError("Open an image first.")
        self.axes.show_layer(layer)  # its data may have been replaced
        return Axes.parse(self.axes.read(), shape_of(layer)).names

    def read_spacing(self, layer: Image, axes: str) -> tuple[float, ...] | None:
        """The voxel size to solve a layer with: as typed, or its own, or none."""
        return self._typed(axes) or micrometres_of(layer, axes)

    def apply_voxel(self) -> None:
        """Give a typed voxel size to the image's channels, and to what was made from them."""
        with contextlib.suppress(ValueError):  # Run explains it
            if steps := self._typed(axes := self.read_axes()):
                chosen = self.layer.layer
                roots = set(map(root_id, self._with_channels(chosen)))
                for layer in self._layers:
                    is_kin = root_id(layer) in roots or str(layer.unique_id) in roots
                    if is_kin and layer.ndim == chosen.ndim:
                        set_voxel_size(layer, axes, steps)
                self.voxel.value = ""
                self._viewer.reset_view()
                self.show_layer()

    def set_enabled(self, enabled: bool) -> None:
        self.follower.is_paused = not enabled
        self.main.enabled = self.geometry.enabled = enabled

    def show_layer(self) -> None:
        """Show the chosen layer's levels, axes and voxel size."""
        self.axes.show_layer(layer := self.layer.layer)
        self.series.show_layer(layer)
        self.level.show_layer(layer)
        if self._typed_for != (key := layer and layer.unique_id):
            self._typed_for, self.voxel.value = key, ""
        steps = None
        with contextlib.suppress(ValueError):  # there is no layer, or its axes are half corrected
            steps = micrometres_of(layer, self.read_axes()) if layer else None
        sizes = [f"{step:.4g}" for step in steps or ()]
        self.voxel.native.setPlaceholderText(" ".join(sizes) or "µm, such as 0.3 0.1 0.1")
        size = f"{' × '.join(dict.fromkeys(sizes))} µm" if sizes else "no voxel size"
        self.section.rename(f"Axes: {self.axes.summary()} · {size}" if layer else "Axes")

    def _typed(self, axes: str) -> tuple[float, ...] | None:
        space = "".join(name for name in axes if name in SPACE)
        if not (steps := self.voxel.read_all()):
            return None
        if len(steps := voxel_size(steps, space)) != len(space) or min(steps) <= 0:
            raise ValueError(
                f"Voxel needs {len(space)} numbers above 0, for {' '.join(space).lower()}."
            )
        return steps

    def _with_channels(self, layer: Image) -> tuple[Image, ...]:
        return channels_of(layer, self._layers) or (layer,)

    def _take_series(self) -> None:
        if (layer := self.layer.layer) is not None:
            self.layer.choose(self.series.open_beside(layer))
            self.show_layer()

    def _take_level(self, level: int | None) -> None:
        if level and (layer := self.layer.layer) is not None:
            layers = self._with_channels(layer)
            self._layers.extend(coarser := coarser_layers(layers, level))
            self.layer.value = coarser[layers.index(layer)]
