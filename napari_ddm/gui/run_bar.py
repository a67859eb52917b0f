"""The foot of a dock: its status, the forecast, and the buttons that start and cancel its work."""

from collections.abc import Callable, Sequence

from magicgui.widgets import PushButton, Widget
from napari.layers import Image, Layer
from qtpy.QtCore import QObject, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QWidget

from napari_ddm.gui.closing import ask_before_closing
from napari_ddm.gui.controls.cluster_choice import ClusterControls
from napari_ddm.gui.controls.containers import group, row, stack
from napari_ddm.gui.controls.reports import Report, Reporter
from napari_ddm.gui.controls.status import Status
from napari_ddm.gui.forecast import ForecastLine
from napari_ddm.gui.layer_files import part_holding
from napari_ddm.gui.sources import image_key
from napari_ddm.gui.viewers import viewer_of
from napari_ddm.workflows.recipe import Recipe


class RunBar(QObject):
    """Run and Cancel, for a run from this computer or for a job that outlives it."""

    def __init__(
        self,
        dock: QWidget,
        cluster: ClusterControls,
        news: Reporter,
        start: Callable[[], object],
        cancel: Callable[[], object],
        job: Callable[[], tuple[Recipe, Image]],
    ) -> None:
        """Make the buttons. `job` gives what to submit, and `news` is told how that goes."""
        super().__init__(dock)
        self._dock, self._cluster, self._news = dock, cluster, news
        self._start, self._cancel, self._job = start, cancel, job
        self.run_button = PushButton(
            text="Run", tooltip="Work on the whole image, into new layers."
        )
        self.cancel_button = PushButton(
            text="Cancel", enabled=False, tooltip="Stop, and keep the result so far."
        )
        self._is_running = False  # from this computer
        self._submitted = ""  # the key of the image of a job from this dock
        self._said = Report()  # of the job that is followed
        self.run_button.changed.connect(self._run)
        self.cancel_button.changed.connect(self._stop)
        cluster.reported.connect(self._show_job)
        cluster.ended.connect(self._end_job)
        ask_before_closing(dock, lambda: self._is_running or cluster.jobs.is_sending)

    def lay_out(
        self,
        settings: QWidget,
        status: Status,
        forecast: ForecastLine,
        save: PushButton,
        others: Sequence[Widget],
    ) -> QScrollArea:
        """Fill the dock: the settings scroll, and the status and the buttons stay in view."""
        scrolling = QScrollArea()
        scrolling.setWidget(settings)
        scrolling.setWidgetResizable(True)
        scrolling.setFrameShape(QFrame.Shape.NoFrame)
        scrolling.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._pinned = group(  # text goes above the buttons, so that they never move
            status.widget,
            forecast.text,
            row(self.run_button, self.cancel_button, save),
            row(*others),
            labels=False,
        )
        self._pinned.margins = (4, 0, 4, 0)
        layout = stack(self._dock, self._cluster.offer.native, scrolling, self._pinned.native)
        layout.setStretchFactor(scrolling, 1)
        self._dock.setMinimumWidth(330)
        self._dock.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        return scrolling

    def set_running(self, is_running: bool) -> None:
        self._is_running = is_running
        self._enable()

    def _enable(self) -> None:
        is_busy = self._is_running or self._cluster.is_following
        self.run_button.enabled, self.cancel_button.enabled = not is_busy, is_busy

    def _run(self) -> None:
        if not self._cluster.submits:
            self._start()
            return
        try:
            recipe, layer = self._job()
            if (part := part_holding(layer)) is None:
                raise ValueError(
                    f"A job reads a file, and the layer {layer.name!r} is in none. Save it where "
                    "the cluster sees it, and open that."
                )
            self._cluster.submit(recipe, part.path, part.series)
            self._submitted = image_key(layer)
        except (ValueError, TypeError, OSError) as error:
            self._news.show_error(error)

    def _stop(self) -> None:
        if self._is_running:
            self._cancel()
        else:
            self._cluster.cancel_job()

    def _show_job(self, line: str) -> None:
        self._said = Report(line, is_error=line.startswith("Error"))
        self._news.show(self._said)
        self._enable()

    def _end_job(self, layers: list[Layer], warnings: list[str]) -> None:
        """Show a job's warnings, and hide the raw channels, which would add to its image."""
        if any(isinstance(each, Image) for each in layers):
            viewer = viewer_of(layers[0])
            for each in viewer.layers:
                if isinstance(each, Image) and image_key(each) == self._submitted:
                    each.visible = False
        self._submitted = ""
        self._news.show(self._said._replace(warnings=tuple(warnings)))
        self._enable()
