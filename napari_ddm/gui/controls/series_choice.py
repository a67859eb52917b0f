"""The list from which any image of a file is opened, when there are too many to open them all."""

from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image, Layer
from napari.layers._source import layer_source
from napari.utils.notifications import show_error

from napari_ddm.gui.controls.containers import set_visible
from napari_ddm.gui.layer_files import notes_of, root_id
from napari_ddm.gui.reader import ALL_TILES, read_series

_OVERVIEW = -1


class SeriesChoice(ComboBox):
    """A drop-down list of the series in a layer's file, which is hidden if all are open."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._source = viewer, dict[str, Any]()
        super().__init__(
            label="Series",
            choices=self._entries,
            visible=False,
            tooltip="The file has too many wells, positions or tiles to open them all. Choosing "
            "one adds its layers.",
        )
        policies = self.native.SizeAdjustPolicy
        self.native.setSizeAdjustPolicy(policies.AdjustToMinimumContentsLengthWithIcon)

    def show_layer(self, layer: Image | None) -> None:
        source = {} if layer is None else notes_of(layer).get("source", {})
        if source is not self._source and (source or self._source):
            self._source = source
            with self.changed.blocked():
                self.reset_choices()
                if "series_names" in source:
                    self.value = source.get("series", _OVERVIEW)
        set_visible(self, "series_names" in source)

    def open_beside(self, shown: Image) -> Image:
        """Show the chosen series in place of the layer `shown`, and return its like channel."""
        number, source = self.value, self._source  # which a new layer changes, once it is selected
        if number in (_OVERVIEW, source.get("series")):
            return shown
        if not (layers := self._layers_of(number)):
            try:
                layers = self._add(read_series(source["opened_as"], number), shown.source)
            except ValueError as error:
                show_error(str(error))
                self._source = {}
                return shown
        # Tiles lie side by side, but other series would cover each other.
        if "is_tile" not in notes_of(layers[0])["source"]:
            self._hide_all_but(layers, source["opened_as"])
        for layer in layers:
            layer.visible = True
        channel = source.get("channel")
        alike = (each for each in layers if notes_of(each)["source"].get("channel") == channel)
        return next(alike, layers[0])

    def _hide_all_but(self, shown: list[Layer], path: object) -> None:
        """Hide a file's other series, and what was made from them."""
        every = self._viewer.layers
        own = (each for each in every if notes_of(each).get("source", {}).get("opened_as") == path)
        roots = {root_id(each) for each in own if each not in shown}
        for layer in every:
            if root_id(layer) in roots:
                layer.visible = False

    def _add(self, layer_data: list[Any], source: Any) -> list[Layer]:
        with layer_source(path=source.path, reader_plugin=source.reader_plugin):
            layers = [self._viewer.add_layer(Layer.create(*each)) for each in layer_data]
        return [each for each in layers if isinstance(each, Image)]

    def _layers_of(self, series: int | None) -> list[Layer]:
        """The open layers of one series of the file."""
        wanted = self._source["opened_as"], series
        sources = ((each, notes_of(each).get("source", {})) for each in self._viewer.layers)
        return [
            each for each, own in sources if (own.get("opened_as"), own.get("series")) == wanted
        ]

    def _entries(self, _: object = None) -> list[tuple[str, int]]:
        names = self._source.get("series_names", ())
        overview = [(ALL_TILES.capitalize(), _OVERVIEW)] if "series" not in self._source else []
        return [*overview, *((f"{n}: {name}", n) for n, name in enumerate(names))] if names else []
