"""The tick boxes that choose which other channels of an image are solved with the chosen layer."""

from collections.abc import Sequence

from magicgui.widgets import CheckBox
from napari.layers import Image

from napari_ddm.gui.controls.containers import group, set_visible
from napari_ddm.gui.layer_files import channel_name


class OtherChannels:
    """A box for each other channel. With only one other, "All channels" is that box."""

    def __init__(self) -> None:
        self.boxes = group(labels=False, label="Also", visible=False)
        self._offered: list[str] = []  # by id, so that no layer is kept alive

    def offer(self, layer: Image | None, channels: Sequence[Image]) -> None:
        """Show a box for each of `channels` but `layer`. Any that was ticked stays so."""
        others = [each for each in channels if each is not layer] if len(channels) > 2 else []
        if (offered := [str(each.unique_id) for each in others]) != self._offered:
            ticked, self._offered = self._ticked(), offered
            self.boxes.clear()
            for each, key in zip(others, offered, strict=True):
                text = (channel_name(each) or each.name).replace("&", "&&")  # no shortcut key
                tooltip = "Solve this channel too, with its own automatic values."
                self.boxes.append(CheckBox(value=key in ticked, text=text, tooltip=tooltip))
        set_visible(self.boxes, bool(others))

    def chosen(self, layer: Image, channels: Sequence[Image]) -> tuple[Image, ...]:
        """`layer` and the ticked ones among `channels`, in their order; or none if it is alone."""
        ticked = self._ticked()
        found = tuple(each for each in channels if each is layer or str(each.unique_id) in ticked)
        return found if found[1:] else ()

    def _ticked(self) -> set[str]:
        pairs = zip(self._offered, self.boxes, strict=True)
        return {key for key, box in pairs if isinstance(box, CheckBox) and box.value}
