"""The whole image's automatic values, found once for a widget's previews, sweeps and runs."""

import contextlib
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.background import Background
from napari_ddm.gui.settings import Settings
from napari_ddm.models.base import Weight
from napari_ddm.solver.preview import Previewer


class AutomaticValues:
    """A widget's cache of automatic parameters, as a `Previewer` computed in the background.

    Each purpose has its own thread, so that a newer preview does not cancel a copy or a sweep.
    """

    def __init__(self, on_error: Callable[[Exception], object]) -> None:
        self._basis: object = None
        self._source: object = None
        self._previewer: Previewer | None = None
        self._backgrounds = defaultdict[str, Background](lambda: Background(on_error))
        self._waiting: dict[str, tuple[object, Callable[[Previewer], object]]] = {}

    def automatic_weight(self, read: Callable[[], Settings]) -> Weight:
        """The automatic weight for what the controls say now, or None if it is not yet found."""
        with contextlib.suppress(ValueError, TypeError):
            if self._previewer and read().basis == self._basis:
                return self._previewer.automatic._weight
        return None

    def get(self, settings: Settings, purpose: str, then: Callable[[Previewer], object]) -> None:
        """Call `then` with the previewer once it is ready. A later call for `purpose` wins."""
        basis = settings.basis
        if self._previewer and basis == self._basis:
            self.drop(purpose)
            then(self._previewer)
            return
        waiting = self._waiting.get(purpose)
        if not (self.monitor(purpose) and waiting and waiting[0] == basis):
            take = partial(self._take, purpose, settings.source)
            self._backgrounds[purpose].submit(settings.previewer, take)
        self._waiting[purpose] = basis, then

    def monitor(self, purpose: str) -> RunMonitor | None:
        return self._backgrounds[purpose].monitor

    def drop(self, purpose: str) -> None:
        self._waiting.pop(purpose, None)
        self._backgrounds[purpose].cancel()

    def forget(self, source: object) -> None:
        """Drop the previewer if it holds this layer's data."""
        if self._source is source:
            self._previewer = self._source = None

    def close(self) -> None:
        for purpose in list(self._backgrounds):
            self.drop(purpose)

    def _take(self, purpose: str, source: object, previewer: Previewer) -> None:
        self._previewer, self._source = previewer, source
        self._basis, then = self._waiting.pop(purpose)
        then(previewer)
