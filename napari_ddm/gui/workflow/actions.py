"""The Workflow's buttons that save all its results, and that save, load and apply its recipe."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.layers import Labels, Layer
from qtpy.QtWidgets import QFileDialog, QMessageBox

from napari_ddm.gui.controls.reports import Reporter
from napari_ddm.gui.file_dialogs import RECIPE_KINDS
from napari_ddm.gui.layer_files import first_file, notes_of
from napari_ddm.gui.result_actions import ResultActions
from napari_ddm.gui.result_names import channel_title
from napari_ddm.gui.workflow.model_step import last_image_step
from napari_ddm.gui.workflow.step_list import StepList
from napari_ddm.gui.writer import IMAGE_KINDS, write_images
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.workflows.methods_text import methods_text
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import read_recipe

LOAD_RECIPE = "Load recipe…"


class WorkflowActions(ResultActions):
    """The buttons of `ResultActions`, for all the steps of a list and not for one layer."""

    def __init__(
        self, viewer: Any, status: Reporter, steps: StepList, load: Callable[[Recipe], None]
    ) -> None:
        self._steps, self._load = steps, load
        super().__init__(viewer, status, lambda: None)
        self.save_button.text = "Save results…"
        self.save_button.tooltip = "Save the last image, and each search's labels and table."

    def _menu(self) -> dict[str, Callable[[], None]]:
        return {LOAD_RECIPE: self._load_recipe} | super()._menu()

    def _recipe(self) -> tuple[Recipe, Layer | None]:
        return self._steps.recipe(), next(iter(self._steps.raw), None)

    def _current(self, recipe: Recipe) -> Callable[[], Recipe]:
        def read() -> Recipe:
            try:
                return self._steps.recipe()
            except RuntimeError:  # Qt has deleted the controls
                raise ValueError("The Workflow has been closed. Choose a recipe.") from None

        return read

    def _results(self) -> dict[str, tuple[Any, ...]]:
        """The layers to save, by what their file's name ends with."""
        self._steps.feed()
        active = self._steps.active
        if not active or not all(each.is_fresh for each in active):
            raise ValueError("The results are not those of the steps as they stand. Press Run.")
        found = {"": image.results} if (image := last_image_step(active)) else {}
        for step in (each for each in active if each.kind._result_kind.labels):
            channel = re.sub(r"\W+", "-", channel_title(step.results[-1], ())).strip("-")
            end = f"-{channel}-labels" if channel else "-labels"
            taken = sum(each.casefold().startswith(end.casefold()) for each in found)
            found[end + (f"-{taken + 1}" if taken else "")] = step.results[-1:]
        return found

    def _methods(self) -> str:
        """A paragraph for each result whose steps are not all among another's."""
        notes = [notes_of(layers[0]) for layers in self._results().values()]
        chains = [each["chain"] for each in notes]
        ends = (n for n in notes if not any(c[:-1] == n["chain"] for c in chains))
        return "\n".join(map(methods_text, ends))

    def _save(self) -> None:
        results = self._results()
        if not (
            path := self._ask("Save the results", self._steps.raw[0], "-result.tif", IMAGE_KINDS)
        ):
            return
        stem = without_ending(path.name)
        files = {
            path.with_name(stem + end + path.name[len(stem) :]): n for end, n in results.items()
        }
        if (taken := [n.name for n in files if n != path and n.exists()]) and not self._may_replace(
            taken
        ):
            return
        for file, layers in files.items():
            write_images(str(file), [each.as_layer_data_tuple() for each in layers])
        tables = (
            n.with_name(f"{without_ending(n.name)}.csv")
            for n, own in files.items()
            if isinstance(own[0], Labels)
        )
        names = [each.name for each in (*files, *tables) if each.exists()]
        self._status.show_news(f"Saved {', '.join(sorted(names, key=len))}.")

    def _may_replace(self, names: list[str]) -> bool:
        question = f"Replace {' and '.join(names)}, with any table of the same name?"
        answer = QMessageBox.question(self.save_button.native, "Replace?", question)
        return answer == QMessageBox.StandardButton.Yes

    def _load_recipe(self) -> None:
        file = next(map(first_file, self._steps.raw), None)
        folder = str(file.parent if file else Path.home())
        parent = self.save_button.native
        if path := QFileDialog.getOpenFileName(parent, "Load a recipe", folder, RECIPE_KINDS)[0]:
            self._load(read_recipe(path))
