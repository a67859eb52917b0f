"""The controls that choose a cluster, and that submit, list and follow its jobs."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit, Password, PushButton
from napari.layers import Layer
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined]

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.backends.ray.address import Address
from napari_ddm.backends.ray.backend import RayBackend
from napari_ddm.backends.ray.job_client import JobClient, new_job_id
from napari_ddm.backends.ray.job_record import JobRecord
from napari_ddm.gui import remembered
from napari_ddm.gui.attached import AttachedLayer, News, news_of
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Section, Text, group, row, set_visible
from napari_ddm.gui.controls.edits import PathEdit
from napari_ddm.gui.controls.job_offer import JobOffer, KnownJob, forget_job, remember_job
from napari_ddm.gui.layer_files import let_go_of
from napari_ddm.io.remote.addresses import located
from napari_ddm.solver.request.options import choose_backend
from napari_ddm.workflows.job_body import JobBody
from napari_ddm.workflows.jobs import for_the_cluster, recipe_job
from napari_ddm.workflows.recipe import Recipe

_PLACES = {"This computer": "threads", "Ray on this computer": "ray", "A Ray cluster": "address"}


@dataclasses.dataclass
class _Followed:
    """A job that a dock follows, and the cluster that it is on."""

    id: str
    title: str
    backend: object
    is_submitted: bool = True
    is_unwanted: bool = False  # cancelled before the cluster had it


class JobChoice(QObject):
    """The job that a dock follows, and a list of a cluster's running jobs, hidden while empty."""

    reported = Signal(str)  # the followed job's state, in one line
    ended = Signal(list, list)  # following has ended: the layers that were opened, and warnings

    def __init__(self, viewer: Any, read_backend: Callable[[], object]) -> None:
        super().__init__()
        self._viewer, self._read_backend = viewer, read_backend
        self._running: list[JobRecord] = []
        self._followed: _Followed | None = None
        self.jobs = ComboBox(
            label="Job",
            choices=lambda _: [(f"{each.id}: {each.title}", each.id) for each in self._listed()],
            tooltip="The jobs that are running on the cluster. Connect lists them anew.",
        )
        self.attach_button = PushButton(text="Attach", tooltip="Watch the job in a new layer.")
        self.cancel_button = PushButton(text="Cancel job", tooltip="Stop it on the cluster.")
        self.report, self.offer = Text(), JobOffer(self._take_offer)
        self.controls = group(self.jobs, row(self.attach_button, self.cancel_button), visible=False)
        self.watching, self._acting = Background(self._fail), Background(self._show_error)
        self.setParent(self.controls.native)
        self.attach_button.changed.connect(self._attach)
        self.cancel_button.changed.connect(lambda: self.cancel(self.jobs.value))

    @property
    def followed(self) -> str | None:
        """The id of the job that is being submitted or watched, if there is one."""
        return self._followed.id if self._followed else None

    @property
    def is_sending(self) -> bool:
        """Whether the cluster does not have the followed job yet, so that it still needs us."""
        return self._followed is not None and not self._followed.is_submitted

    def show_jobs(self, records: list[JobRecord]) -> None:
        self._running = [each for each in records if not each.has_ended]
        self.jobs.reset_choices()
        set_visible(self.controls, bool(self._listed()))

    def submit(self, address: Address, title: str, results: str, body: JobBody) -> None:
        """Start a job in the background, and follow it."""
        job = _Followed(new_job_id(), title, address, is_submitted=False)

        def news(monitor: RunMonitor) -> Iterator[News]:
            with contextlib.closing(JobClient(address, monitor)) as client:
                client.start(job.id, title, results, body)
                job.is_submitted = True
                yield from news_of(address, job.id, monitor)

        remember_job(job.id, address, title)  # first, as napari may be closed at any moment
        self._follow(job, news, "Sending the job to the cluster…")

    def cancel(self, job: str) -> None:
        """Stop a job on its cluster. One that is still being sent is stopped once it is there."""
        if (own := self._followed) and own.id == job and not own.is_submitted:
            own.is_unwanted = True
            self._say("Cancelling…")
            return
        backend = self._backend_of(job)

        def cancel(monitor: RunMonitor) -> None:
            with contextlib.closing(JobClient(backend, monitor)) as client:
                client.cancel(job)

        def confirm(_: None) -> None:
            if not (own and own.id == job):  # or following it tells the end
                self._say(f"The job {job} is being cancelled.")

        self._acting.submit(cancel, confirm)

    def stop(self) -> None:
        """Stop watching and drop pending requests. The jobs go on running."""
        self.watching.cancel()
        self._acting.cancel()
        self._followed = None

    def _listed(self) -> list[JobRecord]:
        own = [JobRecord(job.id, job.title, 0)] if (job := self._followed) else []
        return own + [each for each in self._running if each.id != self.followed]

    def _backend_of(self, job: str) -> object:
        own = self._followed
        return own.backend if own and own.id == job else self._read_backend()

    def _attach(self) -> None:
        job = next(each for each in self._listed() if each.id == self.jobs.value)
        if job.id != self.followed:
            self._watch(_Followed(job.id, job.title, self._read_backend()))

    def _take_offer(self, address: Address, job: KnownJob) -> None:
        self._watch(_Followed(job.id, job.title, address))

    def _watch(self, job: _Followed) -> None:
        self._follow(job, partial(news_of, job.backend, job.id), "Attaching…")

    def _follow(
        self, job: _Followed, news: Callable[[RunMonitor], Iterator[News]], line: str
    ) -> None:
        if isinstance(job.backend, Address):
            self.offer.note_token(job.backend)
        self.watching.follow(news, partial(self._show, job, AttachedLayer(self._viewer)))
        self._set_followed(job)
        self._say(line)

    def _set_followed(self, job: _Followed | None) -> None:
        self._followed = job
        self.show_jobs(self._running)
        self.offer.update(self.followed or "")

    def _show(self, job: _Followed, attached: AttachedLayer, news: News) -> None:
        if job.is_unwanted:
            job.is_unwanted = False
            self.cancel(job.id)
        if attached.was_removed:
            self._end("No longer attached. The job goes on.", [], [])
            return
        layers, record = attached.show(news), news.record
        if not record.has_ended:
            self._say(news.line, record.notices)
            return
        if layers or not record.results:  # else they may come into sight, as on a network drive
            forget_job(job.id)
        self._running = [each for each in self._running if each.id != job.id]
        self._end(news.line, layers, record.notices)

    def _fail(self, error: Exception) -> None:
        job = self._followed
        if job and not job.is_submitted:
            forget_job(job.id)
        self._end(f"Error: {error}".splitlines()[0], [], [])
        self.report.show_error(error)
        is_offered = job and self.offer.job and self.offer.job.id == job.id
        if is_offered and "token is missing or wrong" in str(error):
            self.offer.ask_for_token("The cluster wants its token. Type it, and press Attach.")

    def _end(self, line: str, layers: list[Layer], warnings: list[str]) -> None:
        self.watching.cancel()
        self._set_followed(None)
        self._say(line, warnings)
        self.ended.emit(layers, warnings)

    def _show_error(self, error: Exception) -> None:
        self._say(f"Error: {error}".splitlines()[0])

    def _say(self, line: str, warnings: Sequence[str] = ()) -> None:
        self.report.show_text("\n".join([line, *warnings]))
        self.reported.emit(line)


class ClusterControls:
    """The widget's "Run on" section, which chooses the backend, and submits jobs to a cluster.

    `offer` belongs at the top of the dock. `reported` and `ended` are the signals of `JobChoice`.
    """

    def __init__(self, viewer: Any, *, asks_for_results: bool = True) -> None:
        self._viewer, self._asks_for_results = viewer, asks_for_results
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
        self.keep_running = CheckBox(
            text="Keep running if napari is closed",
            tooltip="Run as a job, from file to file. The cluster has to see the image's file.",
        )
        self.results = PathEdit("folder", "Results", "The job writes here, as the cluster sees it.")
        self.results.hint("results, beside the image")
        self.overwrite = CheckBox(
            text="Replace other results", tooltip="Those of this image, made with other settings."
        )
        self.report = Text()
        self.background = Background(self.report.show_error)
        self.controls = group(
            self.backend,
            self.address,
            self.token,
            self.keep_running,
            self.results,
            self.overwrite,
            self.connect_button,
        )
        self.jobs = JobChoice(viewer, self.read)
        self.offer = self.jobs.offer.widget
        self.reported, self.ended = self.jobs.reported, self.jobs.ended
        parts = self.controls, self.report, self.jobs.controls, self.jobs.report
        self.section = Section("", "This computer, or a cluster.", *(each.native for each in parts))
        self.connect_button.changed.connect(self._connect)
        for control in (self.backend, self.address, self.token):
            control.changed.connect(self._show_needed)
        self.keep_running.changed.connect(self._show_job_controls)
        self._show_needed()

    @property
    def submits(self) -> bool:
        """Whether Run is to call `submit`, in place of running from this computer."""
        return self.backend.value == "address" and bool(self.keep_running.value)

    @property
    def is_following(self) -> bool:
        """Whether a job is being submitted or watched. `ended` is emitted when that is over."""
        return self.jobs.followed is not None

    def submit(self, recipe: Recipe, file: str, series: int | None) -> None:
        """Run a recipe on one image as a job, follow it, and open its results in the end."""
        results = self.results.read() or str(located(for_the_cluster(file)).parent / "results")
        if self.overwrite.value:
            let_go_of(located(results), self._viewer.layers)
        self.submit_files(recipe, file, results, series, overwrite=self.overwrite.value)

    def submit_files(
        self, recipe: Recipe, images: str, results: str, series: int | None = None, **options: bool
    ) -> None:
        """Run a recipe on a file or a folder as a job. `options` are those of `recipe_batch`."""
        if not isinstance(address := self.read(), Address):
            raise ValueError("A job needs a cluster. Under Run on, choose A Ray cluster.")
        steps = " → ".join(step.kind.title for step in recipe.steps)
        body = recipe_job(recipe, images, results, series, **options)
        self.remember()
        self.jobs.submit(address, f"{steps} of {located(images).name}", results, body)

    def cancel_job(self) -> None:
        """Stop the followed job on its cluster, if there is one."""
        if job := self.jobs.followed:
            self.jobs.cancel(job)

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
        self._show_job_controls()

    def _show_job_controls(self) -> None:
        self.keep_running.visible = self.backend.value == "address"
        self.results.visible = self.overwrite.visible = self.submits and self._asks_for_results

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
