"""The line that foretells a run's time and memory, and learns from the times that runs take."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from qtpy.QtCore import QTimer

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui import remembered
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls import words
from napari_ddm.gui.controls.containers import Text
from napari_ddm.gui.forecast_kernels import Kernel, cache_folder, main_kernel, seconds_compiling
from napari_ddm.gui.layers import edition
from napari_ddm.gui.settings import Settings
from napari_ddm.machine import usable_cores
from napari_ddm.psf.fitted_optics import FittedPsf
from napari_ddm.solver.plan import Forecast, ResultTooLargeError, check_result_fits, forecast

NEEDS_A_PATH = "Too large for memory. Choose a file."
_QUIET_MILLISECONDS = 250  # after the last change, so that it never delays a preview
_TOOLTIP = "A rough guess, which learns from this computer's runs and is better after a preview."
_COMPILING = "forecast/compiling"
_START_SECONDS = 0.5  # of any run: to load kernels, sample the image and show the result
# To fit a channel's PSF on one core, in a window that is of much the same size in any stack; and
# how many of its trials run at once.
_FIT_SECONDS, _FIT_THREADS = 6.0, 4
_TELLING_SECONDS = 2.0  # a shorter run says little about a long one
_WIDEST_FACTOR = 30.0
_WORTH_SAYING = 0.1  # compiling's share of the time

_fitted: set[str] = set()  # the keys of PSFs that this process has fitted, and so fits no more
_compiled: set[Kernel] = set()  # by this process's runs; it matters only without a cache


class _Cost(NamedTuple):
    """What one step is expected to take, before any correction."""

    key: str  # under which the factor for its kind of model is remembered
    run: Forecast  # with the PSF's fit, and without compiling
    kernel: Kernel


class ForecastLine:
    """The label above Run that estimates the time and memory of the steps that Run would do."""

    def __init__(self, read: Callable[[], Sequence[Settings]], changed: Any) -> None:
        self._read, self.text = read, Text()
        self.text.tooltip = _TOOLTIP
        self.text.native.setWordWrap(False)
        self.background = Background(self._show_error)
        self._steps: int | None = None
        self._timer = QTimer(self.text.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._update)
        changed.connect(self.expect)
        self.expect()

    def expect(self, steps: int | None = None) -> None:
        """Schedule a new forecast. `steps` is how many a preview took, if Run does only that."""
        self._steps = steps
        self.refresh()

    def refresh(self) -> None:
        self._timer.start(_QUIET_MILLISECONDS)

    def correct(self, settings: Settings, seconds: float) -> None:
        """Learn from a step that has just finished, and took so long with its preparation."""
        start, fits = time.time() - seconds, _fit_key(settings) not in _fitted
        _fitted.add(_fit_key(settings))
        if settings.options["backend"] == "threads":
            work = partial(_learn, settings, start, seconds, fits)
            # One of its own, as the next step's is not to cancel it. A failure teaches nothing.
            Background(lambda _: None).submit(work, lambda _: self.expect())

    def _update(self) -> None:
        try:
            every = list(self._read())
        except (ValueError, TypeError) as error:
            self.background.cancel()
            self._show_error(error)
            return
        steps = self._steps if len(every) == 1 else None
        if steps:  # the preview has fitted it
            _fitted.add(_fit_key(every[0]))
        fits = [_fit_key(each) not in _fitted for each in every]
        self.background.submit(partial(_foretold, every, fits, steps), self._show)

    def _show(self, foretold: tuple[str, str]) -> None:
        self.text.show_text(foretold[0])
        self.text.tooltip = f"{foretold[1]} {_TOOLTIP}"

    def _show_error(self, error: Exception) -> None:
        """Show only that the result is too large. Run explains the rest: the user may be typing."""
        self._show((NEEDS_A_PATH if isinstance(error, ResultTooLargeError) else "", ""))


def _foretold(
    every: Sequence[Settings], fits: Sequence[bool], steps: int | None, monitor: RunMonitor
) -> tuple[str, str]:
    """The line for these steps, and a fuller account for its tooltip."""
    costs = []
    for settings, own in zip(every, fits, strict=True):
        monitor.check()
        costs.append(_cost_of(settings, steps, fits=own))
    if not costs:
        return "", ""
    missing = [each for each in {cost.kernel for cost in costs} if not _is_ready(each)]
    compiling = _factor(_COMPILING) * sum(each.seconds for each in missing)
    seconds = compiling + sum(_factor(each.key) * each.run.seconds for each in costs)
    memory, disk = max(each.run.memory for each in costs), sum(each.run.disk for each in costs)
    is_here = all(each.options["backend"] == "threads" for each in every)
    on_disk = any(each.run.on_disk for each in costs)

    total, part = words.duration(seconds), words.duration(compiling)
    line = f"About {total}" if is_here else f"Here it would take {total}"
    if is_here and not on_disk and compiling > _WORTH_SAYING * seconds:
        line += f" ({part.removesuffix(total[total.index(' ') :])} to compile)"
    line += f", {words.size(memory)}" + (", from the disk" if on_disk and is_here else "")
    account = f"On this computer, about {total} and {words.size(memory)} of memory"
    account += f", with {words.size(disk)} of disk." if disk else "."
    if on_disk:
        account += " It does not fit in memory, and works from the disk."
    if compiling:
        account += f" Compiling takes {part} of that, the first time only."
    return line, account


def _cost_of(settings: Settings, steps: int | None, *, fits: bool) -> _Cost:
    """A step's cost, reading no pixel. `fits` is false once its PSF has been fitted."""
    check_result_fits(request := settings.request(is_rough=True))
    run, seconds = forecast(request, steps), _START_SECONDS
    if fits and isinstance(psf := settings.builder.psf, FittedPsf):
        count = sum(psf._can_fit(each.optics) for each in psf.channels)
        seconds += count * _FIT_SECONDS / min(usable_cores(), _FIT_THREADS)
    key = f"forecast/{settings.kind.__name__}_{request.structure.ndim}d"
    return _Cost(key, run._replace(seconds=run.seconds + seconds), main_kernel(request))


def _fit_key(settings: Settings) -> str:
    """A key of all that the fit of a step's PSF depends on."""
    layers = [edition(each) for each in settings.sources.layers]
    return repr((layers, settings.region, settings.psf_values, settings.options["spacing"]))


def _is_ready(kernel: Kernel) -> bool:
    return kernel in _compiled or kernel.was_cached()


def _factor(key: str) -> float:
    """How many times as long as foretold such work has taken on this computer."""
    try:
        factor = float(remembered.recalled(key))
    except ValueError:
        return 1.0
    return factor if 1 / _WIDEST_FACTOR <= factor <= _WIDEST_FACTOR else 1.0


def _learn(settings: Settings, start: float, seconds: float, fits: bool, _: RunMonitor) -> None:
    """Correct the factor of a step's kind of model or, if the step compiled, that of compiling."""
    if "out" in settings.options:  # which exists by now
        settings = replace(settings, options=settings.options | {"overwrite": True})
    cost = _cost_of(settings, None, fits=fits)
    kernel = cost.kernel
    was_ready = kernel.was_cached(start) if cache_folder() else kernel in _compiled
    _compiled.add(kernel)
    compiling = seconds_compiling(start, start + seconds)
    if was_ready and compiling <= seconds / 2:
        if max(seconds - compiling, cost.run.seconds) >= _TELLING_SECONDS:
            _move(cost.key, (seconds - compiling) / cost.run.seconds)
    elif compiling and not was_ready:
        _move(_COMPILING, compiling / kernel.seconds)


def _move(key: str, measured: float) -> None:
    """Take a first measured factor as it is, and go halfway to a later one: any may be a fluke."""
    measured = min(max(measured, 1 / _WIDEST_FACTOR), _WIDEST_FACTOR)
    factor = math.sqrt(_factor(key) * measured) if remembered.recalled(key) else measured
    remembered.remember({key: f"{factor:.3g}"})
