"""The choice of a pyramid's level."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Image

from napari_ddm.gui.controls.containers import set_visible
from napari_ddm.gui.layer_files import notes_of
from napari_ddm.gui.layers import guess_axes, metadata_of
from napari_ddm.io.image_notes import as_notes


class LevelChoice(ComboBox):
    """A list of the sizes of a layer's levels."""

    def __init__(self) -> None:
        self._shapes: list[tuple[int, ...]] = []
        super().__init__(
            label="Level",
            choices=self._entries,
            visible=False,
            tooltip="A coarser level of the pyramid is quicker to solve. Choosing one adds it as a "
            "layer of its own.",
        )

    def show_layer(self, layer: Image | None) -> None:
        is_pyramid = layer is not None and layer.multiscale
        self._shapes = list(map(tuple, layer.level_shapes)) if layer and is_pyramid else []
        with self.changed.blocked():
            self.reset_choices()
            if self._shapes:
                self.value = 0
        set_visible(self, len(self._shapes) > 1)

    def _entries(self, _: object = None) -> list[tuple[str, int]]:
        sizes = ("×".join(map(str, shape[-3:])) for shape in self._shapes)
        return [(size + " (full size)" * (not n), n) for n, size in enumerate(sizes)]


def coarser_layers(layers: Sequence[Image], level: int) -> list[Image]:
    """Each from that level on, where it lies. The channels of an image stay together."""
    found, image = [], secrets.token_hex(4)
    for layer in layers:
        levels, settings, _ = layer.as_layer_data_tuple()
        # A level of odd length is not exactly half as long, though its pixels are twice as wide.
        factors = layer.downsample_factors[level]
        factors = np.where(np.abs(factors / factors.round() - 1) < 0.05, factors.round(), factors)
        notes: dict[str, Any] = dict(notes_of(layer))
        notes["source"] = notes.get("source", {}) | {"group": image, "level": level}
        known = metadata_of(layer, guess_axes(layer))
        steps = enumerate(zip(known.calibration.steps, factors, strict=False))
        notes["image"] = as_notes(known.with_steps({n: s and s * f for n, (s, f) in steps}))
        settings |= {"name": f"{layer.name} · level {level}", "metadata": {"napari_ddm": notes}}
        settings["translate"] = layer.translate + layer.scale * (factors - 1) / 2
        settings |= {"scale": layer.scale * factors, "multiscale": len(levels) > level + 1}
        found.append(
            Image(list(levels)[level:] if settings["multiscale"] else levels[level], **settings)
        )
        layer.visible = False
    return found
