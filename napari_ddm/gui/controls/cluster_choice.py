"""The controls for where a run takes place. A cluster's token is never saved or shown."""

import contextlib
import dataclasses
from typing import Any

from magicgui.widgets import ComboBox, LineEdit, Password, PushButton

from napari_ddm.backends.choice import choose_backend
from napari_ddm.backends.cluster.address import Address
from napari_ddm.backends.cluster.backend import RayBackend
from napari_ddm.backends.cluster.job_client import JobClient
from napari_ddm.backends.cluster.job_record import JobRecord
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui import remembered
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Section, Text, group
from napari_ddm.gui.controls.job_choice import JobChoice

_PLACES = {"This computer": "threads", "Ray on this computer": "ray", "A Ray cluster": "address"}


class ClusterControls:
    """The section Run on, with its check of a cluster."""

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
        self.report, self.background = Text(), Background(self._show_trouble)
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
        self.report.say("")
        self.jobs.show_jobs([])

    def _connect(self) -> None:
        try:
            make = choose_backend(place := self.read())
        except ValueError as error:
            self._show_trouble(error)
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
            self.report.say(found[0])
            self.jobs.show_jobs(found[1])

        self.remember()
        self.report.say("Connecting…")
        self.background.submit(measure, show)

    def _show_trouble(self, error: Exception) -> None:
        self.report.say(f"Error: {error}")
