"""The buttons that save a result, describe it, and make a recipe of it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from napari.layers import Image, Layer
from qtpy.QtWidgets import QApplication

from napari_ddm.gui.controls.containers import MenuButton
from napari_ddm.gui.controls.reports import Reporter
from napari_ddm.gui.file_dialogs import RECIPE_KINDS, ask_where
from napari_ddm.gui.folder_widget import TITLE
from napari_ddm.gui.layer_files import first_file, notes_of
from napari_ddm.gui.sources import channels_of
from napari_ddm.gui.writer import IMAGE_KINDS, write_images
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.workflows.methods_text import methods_text
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import recipe_text

COPY_METHODS, SAVE_RECIPE = "Copy methods text", "Save recipe…"


class ResultActions:
    """Buttons to save, describe or repeat a result: the selected layer, or else the `latest`."""

    def __init__(self, viewer: Any, status: Reporter, latest: Callable[[], Layer | None]) -> None:
        self._viewer, self._status, self._latest = viewer, status, latest
        self.save_button = PushButton(
            text="Save result…", tooltip="Save it with its calibration, all channels in one file."
        )
        self.folder_button = PushButton(
            text=f"{TITLE}…", tooltip="Run the same steps on many files."
        )
        self.menu_button = MenuButton(
            "Recipe and methods",
            "The steps as a file to keep or edit, or as a paragraph for a paper.",
            {text: partial(self._act, action) for text, action in self._menu().items()},
        )
        self.save_button.changed.connect(lambda: self._act(self._save))
        self.folder_button.changed.connect(lambda: self._act(self._apply))

    def _menu(self) -> dict[str, Callable[[], None]]:
        return {SAVE_RECIPE: self._save_recipe, COPY_METHODS: self._describe}

    def _act(self, action: Callable[[], None]) -> None:
        try:
            action()
        except (ValueError, TypeError, OSError) as error:
            text = f"Error: {error}".replace("out=", "")
            self._status.show(self._status.report._replace(text=text, is_error=True))

    def _result(self) -> Layer:
        for layer in (self._viewer.layers.selection.active, self._latest()):
            if layer is not None and layer in self._viewer.layers and "chain" in notes_of(layer):
                if notes_of(layer).get("finished") is False:
                    raise ValueError(f"The layer {layer.name!r} is not finished.")
                return layer
        raise ValueError("There is no result yet. Press Run, or select one.")

    def _recipe(self) -> tuple[Recipe, Layer | None]:
        """The recipe to save or apply, and a layer that comes from an example of its images."""
        return Recipe.of_chain(notes_of(layer := self._result())["chain"]), layer

    def _current(self, recipe: Recipe) -> Callable[[], Recipe]:
        """What gives a recipe again at the start of a folder's run. A result's never changes."""
        return lambda: recipe

    def _methods(self) -> str:
        return methods_text(notes_of(self._result()))

    def _save(self) -> None:
        layer = self._result()
        layers = (isinstance(layer, Image) and channels_of(layer, self._viewer.layers)) or [layer]
        models = "-".join(link["model"] for link in notes_of(layer)["chain"])
        if path := self._ask("Save the result", layer, f"-{models}.tif", IMAGE_KINDS):
            write_images(str(path), [each.as_layer_data_tuple() for each in layers])
            self._status.show_news(f"Saved as {path.name}.")

    def _describe(self) -> None:
        text = self._methods()
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)
        self._status.show_news("Copied, with the values that were used.")

    def _save_recipe(self) -> None:
        recipe, layer = self._recipe()
        text = recipe_text(recipe)
        if path := self._ask("Save the recipe", layer, "-recipe.txt", RECIPE_KINDS):
            path.write_text(text, "utf-8")
            self._status.show_news(f"Saved the recipe as {path.name}.")

    def _apply(self) -> None:
        recipe, layer = self._recipe()
        _, widget = self._viewer.window.add_plugin_dock_widget("napari-ddm", TITLE, tabify=True)
        file = None if layer is None else first_file(layer)
        is_raw = file is not None and "chain" not in ImageFile(file).open()._notes
        widget.take(self._current(recipe), file if is_raw else None)
        bring_forward(widget)

    def _ask(self, title: str, layer: Layer | None, ending: str, kinds: str) -> Path | None:
        return ask_where(self.save_button.native, title, layer, ending, kinds)


def bring_forward(widget: Any) -> None:
    """Show the dock of a widget, which may be closed or behind another's tab."""
    if (dock := widget.parentWidget()) is not None:
        dock.show()
        dock.raise_()
