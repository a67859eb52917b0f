"""Compiling a step's kernels while its settings are still being chosen, by solving a tiny image."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QTimer

from napari_ddm.api import final_result
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui import phantoms
from napari_ddm.gui.background import Background
from napari_ddm.gui.controls.form import Form
from napari_ddm.models.operation import Operation
from napari_ddm.solver.request.options import make_request

_QUIET_MILLISECONDS = 500  # after the last change, so that the dock is drawn first
_PLANE, _PLANES = (64, 64), 8
_STEPS = 17  # into the second round, which has kernels of its own

_warm: set[Hashable] = set()  # the kinds of step that this process has solved


class WarmUp:
    """A background solve for each new kind of step that a form shows. `done` is then called."""

    def __init__(self, form: Form, done: Callable[[], object]) -> None:
        self._form, self._done = form, done
        self._kind: Hashable = None  # that was last begun
        self._is_stopped = False
        self.background = Background(lambda _: None)  # the real run will say what is wrong
        self._timer = QTimer(form.main.native)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._start)
        form.changed.connect(self._wait)
        self._wait()

    def stop(self) -> None:
        self._is_stopped = True
        self.background.cancel()

    def _wait(self) -> None:
        self._timer.start(_QUIET_MILLISECONDS)

    def _start(self) -> None:
        if self._is_stopped:
            return
        try:
            model, ndim = self._form.fields.sketch(), self._form.solved_dimensions
        except (ValueError, TypeError):  # a number is half typed
            return
        # Kernels differ by a model's choices, and by which of its numbers are 0 or automatic.
        values = self._form.fields.read().values()
        kind = (
            type(model),
            ndim,
            *(each if isinstance(each, str) else bool(each) for each in values),
        )
        if kind not in _warm and kind != self._kind:
            self._kind = kind
            self.background.submit(partial(solve_tiny, model, ndim), partial(self._finish, kind))

    def _finish(self, kind: Hashable, _: None) -> None:
        _warm.add(kind)
        self._done()


def solve_tiny(model: Operation, ndim: int, monitor: RunMonitor) -> None:
    """Solve a made-up image, with each way to convolve if the model takes a PSF."""
    light = phantoms.nuclei(_PLANE, 6)
    if ndim >= 3:
        light = np.multiply.outer(_blob((_PLANES,), 2.0), light)
    options: dict[str, Any] = {"workers": 1, "max_iter": _STEPS}
    if ndim == 4:
        light = np.stack([light, light])
        options |= {"axes": "TZYX", "time_step": 1}
    image = np.random.default_rng(0).poisson(10 + 200 * light).astype(np.float32)
    if model._field_of_kind("mask"):
        image[..., 8:12, 8:12] = np.nan
    models = [model]
    if (name := model._field_of_kind("psf")) and getattr(model, name) is not None:
        narrow = _blob((9,) * ndim, 1.0)  # a product of one filter for each axis
        wide = _blob((17,) * ndim, 1.0) + 0.01 * _blob((17,) * ndim, 4.0)
        models = [model._replace(**{name: psf}) for psf in (wide, narrow)]
    for each in models:
        final_result(make_request(image, each, **options), monitor)


def _blob(shape: tuple[int, ...], sigma: float) -> NDArray[Any]:
    """A Gaussian in the middle of an array, with a peak of 1."""
    squares = sum((at - n // 2) ** 2 for at, n in zip(np.indices(shape), shape, strict=True))
    return np.asarray(np.exp(-squares / (2 * sigma**2)))
