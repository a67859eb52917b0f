"""The whole image's automatic values, found once for a widget's previews, sweeps and runs."""

import contextlib
import dataclasses
from collections.abc import Callable

from napari_ddm.gui.background import Background
from napari_ddm.gui.order import Order
from napari_ddm.models.base import Weight
from napari_ddm.solver.preview import Previewer


class Groundwork:
    def __init__(self, on_error: Callable[[Exception], object]) -> None:
        self.background, self._on_error = Background(self._fail), on_error
        self._basis: object = None
        self._previewer: Previewer | None = None
        self._waiting: dict[str, Callable[[Previewer], object]] = {}

    def automatic_weight(self, read: Callable[[], Order]) -> Weight:
        """If it has been found already, for what the controls say now."""
        with contextlib.suppress(ValueError, TypeError):
            if self._previewer and read().basis == self._basis:
                return getattr(self._previewer.automatic, "weight", None)
        return None

    def get(self, order: Order, purpose: str, then: Callable[[Previewer], object]) -> None:
        """Call back now, or when it is found. A later call for the same purpose replaces this."""
        if self._previewer and order.basis == self._basis:
            then(self._previewer)
            return
        if order.basis != self._basis or not self.background.watch:
            self._basis, self._previewer, self._waiting = order.basis, None, {}
            self.background.submit(order.previewer, self._take)
        self._waiting[purpose] = then

    def settle(self, order: Order, purpose: str, then: Callable[[Order], object]) -> None:
        """Call back with an order that has a weight in place of any factor."""

        def with_weight(previewer: Previewer) -> None:
            fields = order.fields | {"weight": vars(order.weighted(previewer.automatic))["weight"]}
            then(dataclasses.replace(order, fields=fields, factor=1))

        if order.factor == 1:
            then(order)
        else:
            self.get(order, purpose, with_weight)

    def drop(self, purpose: str) -> None:
        self._waiting.pop(purpose, None)
        if not self._waiting:
            self.background.cancel()

    def _take(self, previewer: Previewer) -> None:
        self._previewer, waiting, self._waiting = previewer, self._waiting, {}
        for then in waiting.values():
            then(previewer)

    def _fail(self, error: Exception) -> None:
        self._waiting = {}
        self._on_error(error)
