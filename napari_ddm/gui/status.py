"""The progress bar, and a line that says in words what a run is doing."""

import math
from decimal import ROUND_CEILING, Context

import numpy as np
from magicgui.widgets import Container, Label, ProgressBar, Widget
from numpy.typing import ArrayLike
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_ddm.gui.job import Job
from napari_ddm.solver.result import Result

_MOST_NUMBERS = 8


class Status(Container[Widget]):
    def __init__(self) -> None:
        self.bar = ProgressBar(max=100)
        self.text = Label()
        super().__init__(widgets=[self.bar, self.text], labels=False)
        self.margins = (0, 0, 0, 0)
        self.bar.native.setTextVisible(False)
        label = self.text.native
        label.setWordWrap(True)
        label.setTextFormat(Qt.TextFormat.PlainText)  # messages quote what users typed
        label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        label.setSizePolicy(QSizePolicy.Policy.Ignored, label.sizePolicy().verticalPolicy())
        policy = label.sizePolicy()
        policy.setHeightForWidth(True)
        label.setSizePolicy(policy)

    def say(self, text: str) -> None:
        self.text.value = text

    def show_error(self, error: Exception) -> None:
        self.bar.max, self.bar.value = 100, 0
        named = isinstance(error, ValueError | TypeError)
        self.say(f"Error: {error}" if named else f"Error: {type(error).__name__}: {error}")

    def show_job(self, job: Job, ended: bool, tol: float) -> None:
        if job.error:
            self.show_error(job.error)
            return
        result = job.painted if ended else job.latest
        measurable = ended or (result is not None and result.gap is not None)
        self.bar.max = 100 if measurable else 0  # 0 makes it a sign of activity
        self.bar.value = _percent(result, tol) if result else 0
        if result is None:
            self.say("Cancelled." if ended else f"{job.watch.activity}…")
        else:
            self.say(f"{_headline(job, result, ended)}\n{_accuracy(result)}")


def _percent(result: Result, tol: float) -> int:
    """The gap falls as a power of the step count, near the third."""
    if result.converged:
        return 100
    if not result.gap:
        return 0
    return min(99, math.floor(100 * math.cbrt(tol / result.gap)))


def _headline(job: Job, result: Result, ended: bool) -> str:
    steps = result.iterations
    if not ended:
        return f"Step {steps}."
    if result.converged:
        return f"Done in {result.history[-1].seconds:.1f} s, {steps} steps."
    if job.complete:
        return f"Stopped after {steps} steps: no more progress."
    return f"Cancelled. The layer shows step {steps}."


def _accuracy(result: Result) -> str:
    values = {name: getattr(result.model, name, None) for name in ("weight", "offset", "means")}
    chosen = "".join(
        f"{name.capitalize()} {_numbers(value)}. "
        for name, value in values.items()
        if value is not None
    )
    if result.gap is None:
        return f"{chosen}Energy {result.energy:.5g}; with a PSF there is no bound on the error."
    if result.error_bound is None:
        return f"{chosen}Gap {result.gap:.1e}: the energy is that close to its minimum."
    bound = float(Context(2, ROUND_CEILING).create_decimal(result.error_bound))
    return f"{chosen}Gap {result.gap:.1e}: within {bound:g} grey levels (RMS) of the exact result."


def _numbers(value: ArrayLike) -> str:
    numbers = np.ravel(value)
    shown = [f"{float(f'{number:.3g}'):g}" for number in numbers[:_MOST_NUMBERS]]
    return " ".join(shown + ["…"] * (len(numbers) > _MOST_NUMBERS))
