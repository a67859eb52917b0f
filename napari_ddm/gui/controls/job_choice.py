"""The list of a cluster's running jobs, from which one is attached to."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import ComboBox, PushButton

from napari_ddm.backends.cluster.job_client import JobClient
from napari_ddm.backends.cluster.job_record import JobRecord
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.attached import AttachedLayer, News, news_of
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls.containers import Text, group, row


class JobChoice:
    """It is hidden until it is given jobs."""

    def __init__(self, viewer: Any, read_backend: Callable[[], object]) -> None:
        self._viewer, self._read_backend = viewer, read_backend
        self._running: list[JobRecord] = []
        self.jobs = ComboBox(
            label="Job",
            choices=lambda _: [(f"{each.id}: {each.title}", each.id) for each in self._running],
            tooltip="The jobs that are running on the cluster. Connect lists them anew.",
        )
        self.attach_button = PushButton(text="Attach", tooltip="Watch the job in a new layer.")
        self.cancel_button = PushButton(text="Cancel job", tooltip="Stop it on the cluster.")
        self.report = Text()
        self.controls = group(self.jobs, row(self.attach_button, self.cancel_button), visible=False)
        self.watching, self._acting = Background(self._show_trouble), Background(self._show_trouble)
        self.attach_button.changed.connect(self._attach)
        self.cancel_button.changed.connect(self._cancel)

    def show_jobs(self, records: list[JobRecord]) -> None:
        self._running = [each for each in records if not each.has_ended]
        self.jobs.reset_choices()
        self.controls.visible = bool(self._running)

    def stop(self) -> None:
        """The jobs go on."""
        self.watching.cancel()
        self._acting.cancel()

    def _attach(self) -> None:
        self.report.say("Attaching…")
        news = partial(news_of, self._read_backend(), self.jobs.value)
        self.watching.follow(news, partial(self._show, AttachedLayer(self._viewer)))

    def _show(self, attached: AttachedLayer, news: News) -> None:
        if attached.was_removed:
            self.watching.cancel()
            self.report.say("No longer attached. The job goes on.")
        else:
            self.report.say(attached.show(news))

    def _cancel(self) -> None:
        backend, job = self._read_backend(), self.jobs.value

        def cancel(monitor: RunMonitor) -> str:
            with contextlib.closing(JobClient(backend, monitor)) as client:
                client.cancel(job)
            return f"The job {job} is being cancelled."

        self._acting.submit(cancel, self.report.say)

    def _show_trouble(self, error: Exception) -> None:
        self.report.say(f"Error: {error}")
