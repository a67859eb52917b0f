"""The buttons that save a result, describe it, and make a recipe of it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from napari.layers import Image, Layer
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_ddm.gui.controls.containers import Section, group
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.folder_widget import TITLE
from napari_ddm.gui.layer_files import first_file, notes_of
from napari_ddm.gui.sources import channels_of
from napari_ddm.gui.writer import IMAGE_KINDS, write_images
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.readers.opening import ImageFile
from napari_ddm.workflows.methods_text import methods_text
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import recipe_text


class ResultActions:
    """Buttons to save, describe or repeat a result: the selected layer, or else the `latest`."""

    def __init__(self, viewer: Any, status: Status, latest: Callable[[], Layer | None]) -> None:
        self._viewer, self._status, self._latest = viewer, status, latest
        self.save_button = self._button(
            "Save…", "Save the result with its calibration, all channels in one file.", self._save
        )
        self.methods_button = self._button(
            "Copy methods text", "Two sentences for a paper, with their references.", self._describe
        )
        self.recipe_button = self._button(
            "Save recipe…", "The models that made the result, as a file to edit.", self._save_recipe
        )
        self.folder_button = self._button(
            f"{TITLE}…", "Run the models that made the result on many files.", self._apply
        )
        buttons = self.methods_button, self.recipe_button, self.folder_button
        self._controls = group(*buttons, labels=False)
        self.section = Section(
            "Report and repeat", "For the finished result.", self._controls.native
        )

    def _button(self, text: str, tooltip: str, action: Callable[[Layer], None]) -> PushButton:
        def act() -> None:
            try:
                action(self._result())
            except (ValueError, OSError) as error:
                self._status.show_text(f"Error: {error}".replace("out=", ""))

        (button := PushButton(text=text, tooltip=tooltip)).changed.connect(act)
        return button

    def _result(self) -> Layer:
        for layer in (self._viewer.layers.selection.active, self._latest()):
            if layer is not None and layer in self._viewer.layers and "chain" in notes_of(layer):
                if notes_of(layer).get("finished") is False:
                    raise ValueError(f"The layer {layer.name!r} is not finished.")
                return layer
        raise ValueError("There is no result yet. Press Run, or select one.")

    def _save(self, layer: Layer) -> None:
        layers = (isinstance(layer, Image) and channels_of(layer, self._viewer.layers)) or [layer]
        models = "-".join(link["model"] for link in notes_of(layer)["chain"])
        if path := self._ask("Save the result", layer, f"-{models}.tif", IMAGE_KINDS):
            path += ".tif" if without_ending(path) == path else ""
            write_images(path, [each.as_layer_data_tuple() for each in layers])
            self._status.show_text(f"Saved as {Path(path).name}.", 100)

    def _describe(self, layer: Layer) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(methods_text(notes_of(layer)))
        self._status.show_text("Copied, with the values that were used.")

    def _save_recipe(self, layer: Layer) -> None:
        text = recipe_text(recipe := Recipe.of_chain(notes_of(layer)["chain"]))
        if path := self._ask("Save the recipe", layer, "-recipe.txt", "Recipe (*.txt)"):
            Path(path).write_text(text, "utf-8")
            self._status.show_text(f"Saved {len(recipe.steps)} step(s) as {Path(path).name}.")

    def _apply(self, layer: Layer) -> None:
        recipe = Recipe.of_chain(notes_of(layer)["chain"])
        _, widget = self._viewer.window.add_plugin_dock_widget("napari-ddm", TITLE, tabify=True)
        file = first_file(layer)
        is_raw = file is not None and "chain" not in ImageFile(file).open()._notes
        widget.take(recipe, file if is_raw else None)

    def _ask(self, title: str, layer: Layer, ending: str, kinds: str) -> str:
        """Ask for a path to save to, offering a name beside the result's source file."""
        file = first_file(layer) or Path.home() / re.sub(r"[^\w -]", "_", layer.name)
        offered = str(file.with_name(without_ending(file.name) + ending))
        return QFileDialog.getSaveFileName(self.section, title, offered, kinds)[0]
