"""The controls for which part of the layer is solved."""

from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image, Shapes

from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.layers import shape_of
from napari_ddm.gui.masks import region_from
from napari_ddm.gui.viewers import current_pixel
from napari_ddm.tiling.boxes import Box

WHOLE, DRAWN = "The whole layer", "A drawn region"
# The axes that each keeps at the sliders' place.
_CURRENT = {"This channel": "C", "This time point": "T", "This channel and time": "CT"}


class ScopeControls:
    """A choice between the whole layer, the slices in view and a drawn region."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._axes = viewer, ""
        self.choice = ComboBox(
            label="Solve",
            choices=self._choices,
            tooltip="A part is solved as an image of its own, with its own automatic weight.",
        )
        self.shapes = LayerChoice(
            viewer.layers,
            (Shapes,),
            nothing="Add a Shapes layer",
            label="Region",
            visible=False,
            tooltip="The box around this layer's shapes is solved, through all slices.",
        )
        self.shapes.choose_newest()
        self.widgets = [self.choice, self.shapes]
        self.choice.changed.connect(self._show_needed)

    def show_axes(self, axes: str) -> None:
        self._axes = axes
        self.choice.reset_choices()

    def read(self, source: Image, axes: str) -> Box:
        if self.choice.value == DRAWN:
            if self.shapes.layer is None:
                raise ValueError("Add a Shapes layer, and draw the region in it.")
            return region_from(self.shapes.layer, source)
        region = Box.of_shape(shape_of(source))
        for axis in map(axes.index, _CURRENT.get(self.choice.value, "")):
            region = region.layer(axis, current_pixel(self._viewer, source)[axis])
        return region

    def _choices(self, _: object) -> list[str]:
        suiting = (name for name, kept in _CURRENT.items() if set(kept) <= set(self._axes))
        return [WHOLE, *suiting, DRAWN]

    def _show_needed(self) -> None:
        self.shapes.visible = self.choice.value == DRAWN
