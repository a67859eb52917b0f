"""The line that says what a run would take. It reads no pixel of the image."""

from functools import partial

from qtpy.QtCore import QTimer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Text
from napari_ddm.gui.controls.form import Form
from napari_ddm.gui.settings import Settings
from napari_ddm.solver.resources.budget import ResultTooLargeError, check_result_fits
from napari_ddm.solver.resources.forecast import forecast

NEEDS_A_PATH = "The result is too large for memory. Choose a file under Save to."
_QUIET_MILLISECONDS = 250  # after the last change, so that it never delays a preview


class ForecastLine:
    """The line above Run, which is worked out anew when a control has changed."""

    def __init__(self, form: Form) -> None:
        self._form, self.text = form, Text()
        self.text.tooltip = "A rough guess, which is better after a preview."
        self.background = Background(self._show_trouble)
        self._steps: int | None = None
        self._timer = QTimer(self.text.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        form.changed.connect(self.expect)
        self.expect()

    def expect(self, steps: int | None = None) -> None:
        """`steps` are those that a preview of the present settings took."""
        self._steps = steps
        self._timer.start(_QUIET_MILLISECONDS)

    def _update(self) -> None:
        try:
            self.background.submit(partial(_guess, self._form.read(), self._steps), self.text.say)
        except (ValueError, TypeError) as error:
            self.background.cancel()
            self._show_trouble(error)

    def _show_trouble(self, error: Exception) -> None:
        """Run explains any other, for the user may still be typing."""
        self.text.say(NEEDS_A_PATH if isinstance(error, ResultTooLargeError) else "")


def _guess(settings: Settings, steps: int | None, _: RunMonitor) -> str:
    check_result_fits(request := settings.request(settings.model(masked=False)))
    seconds, memory, disk, on_disk = forecast(request, steps)
    space = f"{words.size(memory)} of memory" + f", {words.size(disk)} of disk" * bool(disk)
    where = "Run takes" if settings.options["backend"] == "threads" else "This computer would take"
    slower = " It does not fit in memory, and works from the disk." * on_disk
    return f"{where} about {words.duration(seconds)} and {space}.{slower}"
