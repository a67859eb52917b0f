"""Lists of layers and of a pyramid's levels, and how a list follows napari's selection."""

import contextlib
import secrets
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.components import LayerList
from napari.layers import Image, Layer

from napari_ddm.gui.controls.containers import set_visible
from napari_ddm.gui.layer_files import came_from_a_job, is_a_psf, notes_of, unlisted, was_made_here
from napari_ddm.gui.layers import guess_axes, metadata_of
from napari_ddm.io.notes import as_notes

_NOTHING = "nothing"  # magicgui does not take None for a choice


class LayerChoice(ComboBox):
    """A list of the layers of some kinds. With `nothing`, a first entry of that text picks none."""

    def __init__(
        self, layers: LayerList, kinds: tuple[type[Layer], ...], nothing: str = "", **options: Any
    ) -> None:
        self._layers, self._kinds, self._nothing = layers, kinds, nothing
        self._unless: Callable[[Layer], bool] | None = None  # while it waits for a layer
        super().__init__(choices=self._entries, **options)
        for event in (layers.events.inserted, layers.events.removed, layers.events.renamed):
            event.connect(self._update)
        # A long layer name must not widen the dock.
        policies = self.native.SizeAdjustPolicy
        self.native.setSizeAdjustPolicy(policies.AdjustToMinimumContentsLengthWithIcon)

    @property
    def layer(self) -> Any:
        return self.value if isinstance(self.value, Layer) else None

    def choose(self, layer: Layer | str) -> None:
        """Pick a layer, even one so new that this list has not yet heard of it."""
        self._update()
        self.value = layer

    def choose_newest(self, unless: Callable[[Layer], bool] = lambda _: False) -> None:
        """Pick the top layer that suits, now or as soon as there is one."""
        self.value = [c for c in self.choices if not (isinstance(c, Layer) and unless(c))][-1]
        self._unless = unless if self.layer is None else None

    def _entries(self, _: object = None) -> list[tuple[str, Any]]:
        suiting = (layer for layer in self._layers if isinstance(layer, self._kinds))
        layers = [(layer.name, layer) for layer in suiting if layer not in unlisted]
        return [(self._nothing, _NOTHING), *layers] if self._nothing else layers

    def _update(self) -> None:
        chosen = self.value
        with self.changed.blocked():
            self.reset_choices()  # which forgets a choice that was renamed
            if chosen in self.choices:
                self.value = chosen
            if self._unless and self.layer is None:
                self.choose_newest(self._unless)
        if self.value is not chosen:
            self.changed.emit(self.value)


class SelectionFollower:
    """A listener that sets `choice` to each newly selected layer, unless `unless(layer)` holds.

    A result is taken only if it is selected at the start. Later, the user must choose it.
    """

    def __init__(
        self, layers: LayerList, choice: LayerChoice, unless: Callable[[Any], bool]
    ) -> None:
        self._layers, self._choice, self._unless = layers, choice, unless
        self._seen: object = None
        self._known = weakref.WeakSet(layers)
        self._count, self.is_paused = len(layers), False
        layers.selection.events.active.connect(self._follow)
        layers.events.removing.connect(self._note_removal)
        self._takes_results = True
        self._follow()
        self._takes_results = False
        if (suiting := [c for c in choice.choices if not unless(c)]) and unless(choice.layer):
            choice.value = suiting[-1]

    def _note_removal(self) -> None:
        self._count = len(self._layers)

    def _follow(self) -> None:
        # A removal selects some other layer, which is no wish of the user's.
        is_by_removal, self._count = len(self._layers) < self._count, len(self._layers)
        with contextlib.suppress(RuntimeError):  # Qt has deleted the control, with its window
            if (layer := self._layers.selection.active) is None or layer in unlisted:
                return
            is_new, self._seen = self._seen != layer.unique_id, layer.unique_id
            is_new &= self._takes_results or not (was_made_here(layer) or came_from_a_job(layer))
            # Nor is the selection of a file's further series, as it is added hidden.
            is_added, self._known = layer not in self._known, weakref.WeakSet(self._layers)
            is_series = "series" in notes_of(layer).get("source", {})
            is_new &= layer.visible or not (is_added and is_series)
            if is_new and not (self.is_paused or is_by_removal):
                self._choice._update()  # a new layer is selected before others hear of it
                is_unset = self._choice.layer is None or is_a_psf(self._choice.layer)
                if layer in self._choice.choices and (
                    not self._unless(layer) or (is_unset and not is_a_psf(layer))
                ):
                    self._choice.value = layer


class LevelChoice(ComboBox):
    """A drop-down list of a multiscale layer's pyramid levels, by size."""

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
        return [(size if n else f"{size} (full size)", n) for n, size in enumerate(sizes)]


def coarser_layers(layers: Sequence[Image], level: int) -> list[Image]:
    """Copy layers from a pyramid level on, in the same place. An image's channels stay grouped."""
    found, image = [], secrets.token_hex(4)
    for layer in layers:
        levels, settings, _ = layer.as_layer_data_tuple()
        # A level of odd length is not exactly half as long, though its pixels are twice as wide.
        factors = layer.downsample_factors[level]
        factors = np.where(np.abs(factors / factors.round() - 1) < 0.05, factors.round(), factors)
        notes: dict[str, Any] = dict(notes_of(layer))
        notes["source"] = notes.get("source", {}) | {"group": image, "level": level}
        for key in ("root", "image"):  # it counts as an image of its own
            notes["source"].pop(key, None)
        known = metadata_of(layer, guess_axes(layer))
        steps = enumerate(zip(known.calibration.steps, factors, strict=False))
        notes["image"] = as_notes(known.with_steps({n: s and s * f for n, (s, f) in steps}))
        settings |= {"name": f"{layer.name} · level {level}", "metadata": {"napari_ddm": notes}}
        settings["translate"] = layer.translate + layer.scale * (factors - 1) / 2
        settings |= {"scale": layer.scale * factors, "multiscale": len(levels) > level + 1}
        data = list(levels)[level:] if settings["multiscale"] else levels[level]
        found.append(Image(data, **settings))
        layer.visible = False
    return found
