"""A control that shows what each axis of a layer is, and lets the user change it."""

import contextlib
import weakref
from collections.abc import Callable, Sequence

from magicgui.widgets import ComboBox, Container
from napari.layers import Image

from napari_ddm.axis_names import other_letter
from napari_ddm.gui.controls.containers import align_labels, set_visible
from napari_ddm.gui.layer_files import finest_data
from napari_ddm.gui.layers import correct_axes, guess_axes
from napari_ddm.solver.request.axes import Axes

_ROLES = {"Z": "Z", "Y": "Y", "X": "X", "Time": "T", "Channel": "C", "Other": "?"}


class AxisRoles(Container[ComboBox]):
    """A drop-down list of roles for each axis."""

    def __init__(self, with_channels: Callable[[Image], Sequence[Image]]) -> None:
        """Make the control. A correction goes to the layers that `with_channels` gives."""
        super().__init__(name="axes", label="Axes")
        self._with_channels = with_channels
        self.boxes: list[ComboBox] = []  # those in use; spare ones stay hidden
        self.margins = (0, 0, 0, 0)
        self._colour = self._guess = ""
        self._is_filling = False
        self._shown: object = None
        self._layer: Callable[[], Image | None] = lambda: None

    def show_layer(self, layer: Image | None) -> None:
        """Show a layer's guessed axes, unless it is shown already and may have been corrected."""
        shape = () if layer is None else finest_data(layer).shape[: layer.ndim]
        identity = None if layer is None else (layer.unique_id, shape, layer.axis_labels)
        if identity == self._shown:
            return
        self._shown = identity
        self._layer = (lambda: None) if layer is None else weakref.ref(layer)
        guess = "" if layer is None else guess_axes(layer)
        self._guess, self._colour = guess[: len(shape)], guess[len(shape) :]
        with self.changed.blocked():
            while len(self) < len(shape):  # a removed row would show as a window of its own
                self.append(ComboBox(name=f"axis_{len(self)}", choices=list(_ROLES.items())))
                self[-1].native.currentIndexChanged.connect(self._store_axes)
            self.boxes, self._is_filling = list(self)[: len(shape)], True
            for box, length, name in zip(self.boxes, shape, guess, strict=False):
                box.label, box.value = f"{length} long:", name if name in _ROLES.values() else "?"
                box.tooltip = (
                    f"What the axis of length {length} is. Smoothing runs along Z, Y and X only, "
                    "unless Along time says otherwise. Channels are solved one by one."
                )
            self._is_filling = False
            for box in self:
                set_visible(box, box in self.boxes)
        align_labels(self)
        self.changed.emit(self)

    def forget(self) -> None:
        """Have the next `show_layer` look at its layer anew."""
        self._shown = None

    def _store_axes(self) -> None:
        if not self._is_filling and (layer := self._layer()) is not None:
            with contextlib.suppress(ValueError):  # two axes have one role for the moment
                names = Axes.parse(self.read(), finest_data(layer).shape).names
                for each in self._with_channels(layer):
                    correct_axes(each, names)

    def summary(self) -> str:
        roles = [box.current_choice for box in self.boxes]
        return ", ".join([*roles, "Colour"] if self._colour else roles)

    def read(self) -> str:
        """The chosen axis letters. An axis marked Other keeps the letter that says what it is."""
        names = ""
        for box, guess in zip(self.boxes, self._guess, strict=False):
            other = other_letter(names + self._guess) if guess in _ROLES.values() else guess
            names += other if box.value == "?" else box.value
        return names + self._colour
