"""The controls that choose a cluster, and that list its jobs."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import ComboBox, LineEdit, Password, PushButton

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.address import Address
from napari_ddm.backends.ray.backend import RayBackend
from napari_ddm.backends.ray.job_client import JobClient
from napari_ddm.backends.ray.job_record import JobRecord
from napari_ddm.gui import remembered
from napari_ddm.gui.attached import AttachedLayer, News, news_of
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Section, Text, group, row
from napari_ddm.solver.request.options import choose_backend

_PLACES = {"This computer": "threads", "Ray on this computer": "ray", "A Ray cluster": "address"}


class JobChoice:
    """A list of a cluster's running jobs, to attach to or cancel. Hidden while there are none."""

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
        self.watching = Background(self.report.show_error)
        self._acting = Background(self.report.show_error)
        self.attach_button.changed.connect(self._attach)
        self.cancel_button.changed.connect(self._cancel)

    def show_jobs(self, records: list[JobRecord]) -> None:
        self._running = [each for each in records if not each.has_ended]
        self.jobs.reset_choices()
        self.controls.visible = bool(self._running)

    def stop(self) -> None:
        """Stop watching and drop pending requests. The jobs go on running."""
        self.watching.cancel()
        self._acting.cancel()

    def _attach(self) -> None:
        self.report.show_text("Attaching…")
        news = partial(news_of, self._read_backend(), self.jobs.value)
        self.watching.follow(news, partial(self._show, AttachedLayer(self._viewer)))

    def _show(self, attached: AttachedLayer, news: News) -> None:
        if attached.was_removed:
            self.watching.cancel()
            self.report.show_text("No longer attached. The job goes on.")
        else:
            self.report.show_text(attached.show(news))

    def _cancel(self) -> None:
        backend, job = self._read_backend(), self.jobs.value

        def cancel(monitor: RunMonitor) -> str:
            with contextlib.closing(JobClient(backend, monitor)) as client:
                client.cancel(job)
            return f"The job {job} is being cancelled."

        self._acting.submit(cancel, self.report.show_text)


class ClusterControls:
    """The widget's "Run on" section, which chooses the backend and can test a cluster."""

    def __init__(self, viewer: Any) -> None:
        self.backend = ComboBox(
            label="Run on",
            choices=list(_PLACES.items()),
            tooltip="Where the tiles are solved. The same energy is minimised everywhere.",
        )
        self.address = LineEdit(
            value=remembered.recalled("cluster_address"),
            label="Address",
            tooltip="ray://host:10001, or host:6379 if this computer is a node of the cluster.",
        )
        self.address.native.setPlaceholderText("ray://host:10001")
        self.token = Password(
            label="Token", tooltip="The cluster's token, if it has one. It is never saved."
        )
        self.token.native.setPlaceholderText("RAY_AUTH_TOKEN, if that is set")
        self.connect_button = PushButton(
            text="Connect", tooltip="Check the cluster, and list the jobs that run on it."
        )
        self.report = Text()
        self.background = Background(self.report.show_error)
        self.controls = group(self.backend, self.address, self.token, self.connect_button)
        self.jobs = JobChoice(viewer, self.read)
        parts = self.controls, self.report, self.jobs.controls, self.jobs.report
        self.section = Section("", "This computer, or a cluster.", *(each.native for each in parts))
        self.connect_button.changed.connect(self._connect)
        for control in (self.backend, self.address, self.token):
            control.changed.connect(self._show_needed)
        self._show_needed()

    def read(self) -> str | Address:
        if self.backend.value != "address":
            return str(self.backend.value)
        try:
            address = Address.parse(self.address.value)
        except ValueError:
            raise ValueError("Type the cluster's address, such as ray://host:10001.") from None
        return dataclasses.replace(address, token=self.token.value.strip())

    def remember(self) -> None:
        if isinstance(address := self.read(), Address):
            remembered.remember({"cluster_address": address})

    def _show_needed(self) -> None:
        self.address.visible = self.token.visible = self.backend.value == "address"
        self.connect_button.visible = self.backend.value != "threads"
        self.section.rename(f"Run on: {self.backend.current_choice}")
        self.background.cancel()
        self.report.show_text("")
        self.jobs.show_jobs([])

    def _connect(self) -> None:
        try:
            make = choose_backend(place := self.read())
        except ValueError as error:
            self.report.show_error(error)
            return

        def measure(monitor: RunMonitor) -> tuple[str, list[JobRecord]]:
            with contextlib.closing(make(monitor)) as backend:
                assert isinstance(backend, RayBackend)
                nodes, cores, memory = backend.resources()
            text = f"Connected: {nodes} node(s), {cores} core(s), {words.size(memory)} of memory."
            if not isinstance(place, Address):
                return text, []
            with contextlib.closing(JobClient(place, monitor)) as client:
                return text, client.records()

        def show(found: tuple[str, list[JobRecord]]) -> None:
            self.report.show_text(found[0])
            self.jobs.show_jobs(found[1])

        self.remember()
        self.report.show_text("Connecting…")
        self.background.submit(measure, show)
