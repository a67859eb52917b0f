"""The dock widget that measures any Labels layer, and saves its table and outlines."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, PushButton
from napari.layers import Image, Labels
from napari.viewer import Viewer
from qtpy.QtCore import QSize, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QWidget

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import group, row, stack
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.controls.layer_choice import LayerChoice
from napari_ddm.gui.controls.object_table import ObjectTable
from napari_ddm.gui.controls.reports import Report
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.file_dialogs import RECIPE_KINDS, ask_where
from napari_ddm.gui.layer_files import finest_data, first_file, is_bottom_up, notes_of
from napari_ddm.gui.layers import guess_axes, unwrapped
from napari_ddm.gui.live_table import LiveTable
from napari_ddm.gui.measured_layers import lay_over, likely_image, measurement_of
from napari_ddm.gui.sources import channels_of
from napari_ddm.gui.writer import IMAGE_KINDS, write_images
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.writers.rois import write_rois
from napari_ddm.io.writers.table import write_table
from napari_ddm.objects.measure_request import run_measurement
from napari_ddm.objects.table import Table
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.recipe_text import recipe_text

TITLE = "Measure objects"


class MeasureWidget(QWidget):
    """The dock widget for `measure`."""

    _measures_contents = False  # whether what is counted inside gets a table with its parents too
    measured = Signal()  # once a table is there, or an error

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self._viewer = viewer = unwrapped(napari_viewer)

        def choice(kind: type, nothing: str, label: str, tooltip: str) -> LayerChoice:
            return LayerChoice(viewer.layers, (kind,), nothing, label=label, tooltip=tooltip)

        self.labels = choice(Labels, "", "Objects", "Any labels: found, painted or from a file.")
        self.image = choice(Image, "no image", "In image", "All its channels are measured.")
        self.background = CheckBox(
            value=True,
            text="Add values less background",
            tooltip="Each object's background is the mean of the free pixels around it.",
        )
        self.ring = NumberEdit(
            None,
            "none",
            unit="µm or px",
            label="Ring",
            tooltip="The width of a ring around each object, without its neighbours: in µm, or in "
            "pixels if the image has no voxel size.",
        )
        self.inside = choice(
            Labels, "nothing", "Count inside", "Smaller objects to count in each, such as foci."
        )
        self.within = choice(
            Labels, "nothing", "Parents", "Larger objects that hold these, such as cells."
        )
        self.status, self.table = Status(), ObjectTable(viewer, is_stretched=True)
        self._work, self._live = Background(self._fail), list[LiveTable]()
        self._asked: dict[str, Any] = {}
        self.measure_button = self._button(
            "Measure", "The table then follows painting.", self._measure
        )
        self.table_button = self._button("Save table…", "As a CSV file.", self._save_table)
        self.labels_button = self._button(
            "Save labels…", "With the table beside them.", self._save_labels
        )
        self.rois_button = self._button(
            "Export ROIs…", "Outlines for Fiji's ROI Manager.", self._save_rois
        )
        self.recipe_button = self._button(
            "Save recipe…", "The searches and this measurement.", self._save_recipe
        )
        self._lay_out()
        self.labels.changed.connect(self._choose_image)
        self.destroyed.connect(self._work.cancel)
        viewer.layers.events.removed.connect(self._forget_layer)
        selected = viewer.layers.selection.active
        self.take(selected if isinstance(selected, Labels) else self.labels.layer)

    def sizeHint(self) -> QSize:
        return QSize(330, 480)

    def _lay_out(self) -> None:
        self._form = group(
            self.labels, self.image, self.background, self.ring, self.inside, self.within
        )
        self._pinned = group(
            self.status.widget,
            self.measure_button,
            row(self.table_button, self.labels_button),
            row(self.rois_button, self.recipe_button),
            labels=False,
        )
        layout = stack(self, self._form.native, self.table)
        layout.setStretchFactor(self.table, 1)
        layout.addStretch()
        layout.addWidget(self._pinned.native)

    def _fail(self, error: Exception) -> None:
        self.status.show_error(error)
        self.measured.emit()

    def take(self, labels: Labels | None) -> None:
        """Choose these labels, and the image that they are most likely of."""
        if labels is not None:
            self.labels.value = labels
        self._choose_image()

    def _choose_image(self) -> None:
        if (labels := self.labels.layer) is None:
            return
        images = [each for each in self.image.choices if isinstance(each, Image)]
        if (image := likely_image(labels, images, self._viewer.layers)) is not None:
            self.image.value = image

    def _forget_layer(self, event: Any) -> None:
        self.table.forget(event.value)

    def _button(self, text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
        def act() -> None:
            try:
                action()
            except (ValueError, TypeError, OSError) as error:
                self.status.show_error(error)

        (button := PushButton(text=text, tooltip=tooltip)).changed.connect(act)
        return button

    def _settings(self) -> dict[str, Any]:
        """The controls' values, with layers by their ids."""
        choices = self.labels, self.image, self.within, self.inside
        ids = [each.layer is not None and each.layer.unique_id for each in choices]
        return {"layers": ids, "background": self.background.value, "ring": self.ring.read()}

    def _chosen(self) -> Labels:
        if self.labels.layer is None:
            raise ValueError(
                "There is no Labels layer. Find objects, or paint some. If a file of labels has "
                "opened as an image, right-click its layer and choose Convert to Labels."
            )
        return self.labels.layer

    def _measure(self) -> None:
        labels, image, asked = self._chosen(), self.image.layer, self._settings()
        images = () if image is None else channels_of(image, self._viewer.layers) or (image,)
        kin = self.within.layer, self.inside.layer
        wanted = [(labels, *kin)]  # each layer with its parents and its contents
        if self._measures_contents and kin[1] is not None:
            wanted.insert(0, (kin[1], labels, None))
        measurements = [measurement_of(own, images, a, b, **asked) for own, a, b in wanted]
        for each in (labels, *kin) if image is not None else ():
            if each is not None:
                lay_over(each, image)

        def work(monitor: RunMonitor) -> list[tuple[Table, list[str]]]:
            return [
                (run_measurement(n, own := monitor.child()), own.warnings) for n in measurements
            ]

        def show(measured: list[tuple[Table, list[str]]]) -> None:
            for layers, measurement, found in zip(wanted, measurements, measured, strict=True):
                others = [each for each in layers[1:] if each is not None]
                live = LiveTable(layers[0], measurement, found[0], others)
                live.warnings, self._live, self._asked = found[1], [live], asked
            live.changed.connect(self._describe)
            self.table.follow(live)
            self._describe()
            self.measured.emit()

        self.status.show_text("Measuring…")
        self._work.submit(work, show)

    def _describe(self) -> None:
        [live] = self._live
        if live.error:
            self.status.show_error(live.error)
        else:
            titles = ", ".join(each.title for each in live.measurement.channels)
            details = (f"Measured in {titles}.",) if titles else ()
            text = f"Measured {words.counted(live.table)}"
            self.status.show(Report(text, 100, tuple(live.warnings), details))

    def _measured(self) -> LiveTable:
        """The live table of the chosen labels, if it was made with the settings that are shown."""
        live = LiveTable.of(finest_data(self._chosen()))
        if live is None or [live] != self._live or self._asked != self._settings():
            raise ValueError("Press Measure first, so that the table has these settings.")
        return live

    def _save_table(self) -> None:
        live = self._measured()
        if path := self._ask("Save the table", ".csv", "Table (*.csv)"):
            write_table(path, live.up_to_date())
            self.status.show_news(f"Saved as {path.name}.")

    def _save_labels(self) -> None:
        self._measured()
        if path := self._ask("Save the labels", "-labels.tif", IMAGE_KINDS):
            write_images(str(path), [self._chosen().as_layer_data_tuple()])
            self.status.show_news(f"Saved as {path.name} and {without_ending(path.name)}.csv.")

    def _save_rois(self) -> None:
        labels, image = self._chosen(), self.image.layer
        leader = image if image is not None and image.ndim == labels.ndim else labels
        if path := self._ask("Export the outlines", "-rois.zip", "Fiji's ROI set (*.zip)"):
            axes, turned = guess_axes(leader)[: labels.ndim], is_bottom_up(leader)
            write_rois(path, finest_data(labels), axes, is_bottom_up=turned)
            self.status.show_news(f"Saved as {path.name}. Drag it onto Fiji.")

    def _save_recipe(self) -> None:
        labels, within = self._chosen(), self.within.layer
        if self.inside.layer is not None:  # a recipe gives the parents' table too
            labels, within = self.inside.layer, labels
        chains = [
            each and notes_of(each).get("chain", ()) for each in (labels, self.image.layer, within)
        ]
        recipe = Recipe.of_measurement(
            chains[0], chains[1] or (), chains[2], self.background.value, self._settings()["ring"]
        )
        if path := self._ask("Save the recipe", "-recipe.txt", RECIPE_KINDS):
            path.write_text(recipe_text(recipe), "utf-8")
            self.status.show_news(f"Saved {len(recipe.steps)} step(s) as {path.name}.")

    def _ask(self, title: str, ending: str, kinds: str) -> Path | None:
        """Ask for a path to save to, offering a name beside the image's file."""
        labels, image = self._chosen(), self.image.layer
        named = image if image is not None and not first_file(labels) else labels
        return ask_where(self, title, named, ending, kinds)
