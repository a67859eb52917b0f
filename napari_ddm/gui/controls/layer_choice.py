"""A drop-down list that follows the viewer's layers."""

import weakref
from typing import Any

from magicgui.widgets import ComboBox
from napari.components import LayerList
from napari.layers import Layer

_NOTHING = "nothing"  # magicgui does not take None for a choice

unlisted: weakref.WeakSet[Layer] = weakref.WeakSet()  # previews and the like


class LayerChoice(ComboBox):
    """A list of the layers of some kinds. With `nothing`, a first entry of that text picks none."""

    def __init__(
        self, layers: LayerList, kinds: tuple[type[Layer], ...], nothing: str = "", **options: Any
    ) -> None:
        self._layers, self._kinds, self._nothing = layers, kinds, nothing
        self._follows_newest = False
        super().__init__(choices=self._entries, **options)
        for event in (layers.events.inserted, layers.events.removed, layers.events.renamed):
            event.connect(self._update)
        # A long layer name must not widen the dock.
        policies = self.native.SizeAdjustPolicy
        self.native.setSizeAdjustPolicy(policies.AdjustToMinimumContentsLengthWithIcon)

    @property
    def layer(self) -> Any:
        return self.value if isinstance(self.value, Layer) else None

    def choose_newest(self) -> None:
        """Pick the top layer, now or as soon as there is one."""
        self.value = self.choices[-1]
        self._follows_newest = self.layer is None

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
            if self._follows_newest:
                self.choose_newest()
        if self.value is not chosen:
            self.changed.emit(self.value)
