"""The unit in which a step's lengths were typed, so that µm never turn into pixels unnoticed."""

from collections.abc import Callable, Sequence
from functools import partial

from napari_ddm.gui.controls.edits import NumberEdit


class TypedUnits:
    """A record of whether each length was typed for an image that had a voxel size."""

    def __init__(self, controls: Sequence[NumberEdit], is_calibrated: Callable[[], bool]) -> None:
        self._controls, self._is_calibrated = controls, is_calibrated
        self._in_micrometres: dict[int, bool] = {}  # by each control's number, if it is known
        for number, control in enumerate(controls):
            control.native.textChanged.connect(partial(self._note, number))

    def take_recipe(self, in_micrometres: bool) -> None:
        """Note that the lengths are a recipe's, which suit any image unless in µm."""
        self._in_micrometres = dict.fromkeys(range(len(self._controls) * in_micrometres), True)

    def check(self) -> None:
        """Refuse a length that would now count in the other unit."""
        for number, was_in_micrometres in self._in_micrometres.items():
            control = self._controls[number]
            is_used = control.value.strip() and not control.native.isHidden()
            if is_used and was_in_micrometres != self._is_calibrated():
                raise ValueError(
                    f"{control.label} was given in µm, but the image is in pixels. Type it anew, "
                    "or type the image's Voxel size."
                    if was_in_micrometres
                    else f"{control.label} was given in pixels, but now counts in µm. Type it anew."
                )

    def _note(self, number: int, _: str) -> None:
        self._in_micrometres[number] = self._is_calibrated()
