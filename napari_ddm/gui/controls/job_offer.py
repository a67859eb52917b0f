"""The jobs that this computer has submitted and not yet seen end, and the offer to attach."""

import dataclasses
import json
import os
from collections.abc import Callable
from typing import NamedTuple

from magicgui.widgets import Password, PushButton

from napari_ddm.backends.ray.address import Address
from napari_ddm.gui import remembered
from napari_ddm.gui.controls.containers import Text, group, row, set_visible

_KEY = "cluster_jobs"


class KnownJob(NamedTuple):
    """A job as it is remembered from one launch to the next."""

    id: str
    address: str  # never with its token
    title: str = ""
    needs_token: bool = False


def known_jobs() -> list[KnownJob]:
    """The remembered jobs, the oldest first; none if the setting cannot be read."""
    try:
        return [
            KnownJob(str(e["id"]), str(e["address"]), str(e["title"]), bool(e["needs_token"]))
            for e in json.loads(remembered.recalled(_KEY))
        ]
    except (ValueError, TypeError, KeyError):
        return []


def remember_job(job: str, address: Address, title: str) -> None:
    needs_token = bool(address.token) or _has_token_in_environment()
    _store([*known_jobs(), KnownJob(job, str(address), title, needs_token)])


def forget_job(job: str) -> None:
    if any(each.id == job for each in known_jobs()):
        _store([each for each in known_jobs() if each.id != job])


def _store(jobs: list[KnownJob]) -> None:
    remembered.remember({_KEY: json.dumps([each._asdict() for each in jobs])})


def _has_token_in_environment() -> bool:
    return os.environ.get("RAY_AUTH_MODE") == "token"


class JobOffer:
    """The offer to attach to the latest remembered job. It is hidden while there is none."""

    def __init__(self, attach: Callable[[Address, KnownJob], object]) -> None:
        self._attach = attach
        self.job: KnownJob | None = None
        self._followed = ""
        self._tokens: dict[str, str] = {}  # by address, as they were typed in this dock
        self.text = Text()
        self.token = Password(visible=False, tooltip="The cluster's token. It is never saved.")
        self.token.native.setPlaceholderText("The cluster's token")
        self.attach_button = PushButton(
            text="Attach", tooltip="Watch the job, or open its results if it has ended."
        )
        self.forget_button = PushButton(
            text="Forget", tooltip="Offer it no more. The job and its results stay as they are."
        )
        buttons = row(self.attach_button, self.forget_button)
        self.widget = group(self.text, self.token, buttons, labels=False)
        self.attach_button.changed.connect(self._accept)
        self.token.native.returnPressed.connect(self._accept)
        self.forget_button.changed.connect(self._forget)
        self.update()

    def update(self, followed: str = "") -> None:
        """Offer the latest remembered job, other than the one that the dock is following."""
        jobs, self._followed = [each for each in known_jobs() if each.id != followed], followed
        self.job, self.token.visible = jobs[-1] if jobs else None, False
        if self.job:
            more = f" ({len(jobs) - 1} more before it)" if jobs[1:] else ""
            self.text.show_text(f"You left a job on the cluster: {self.job.title}{more}.")
        set_visible(self.widget, bool(jobs))

    def note_token(self, address: Address) -> None:
        """Keep a token for as long as the dock is open, so that it need not be typed again."""
        self._tokens[str(address)] = address.token

    def ask_for_token(self, text: str) -> None:
        self.text.show_text(text)
        self.token.value, self.token.visible = "", True
        self.token.native.setFocus()

    def _accept(self) -> None:
        if (job := self.job) is None:
            return
        try:
            address = Address.parse(job.address)
        except ValueError:
            self.text.show_text(f"The job's address, {job.address!r}, is not that of a cluster.")
            return
        is_asked = not self.token.native.isHidden()
        token = self.token.value.strip() if is_asked else self._tokens.get(job.address, "")
        if job.needs_token and not (token or is_asked or _has_token_in_environment()):
            self.ask_for_token(f"Type the token of {job.address}, and press Attach.")
        else:
            self._attach(dataclasses.replace(address, token=token), job)

    def _forget(self) -> None:
        if self.job:
            forget_job(self.job.id)
        self.update(self._followed)
