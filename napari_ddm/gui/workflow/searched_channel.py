"""The choice of the channel in which a step of the Workflow seeks objects."""

from collections.abc import Collection, Sequence

from magicgui.widgets import ComboBox
from napari.layers import Image

from napari_ddm.gui.controls.containers import group, set_visible
from napari_ddm.gui.layer_files import channel_label, root_id
from napari_ddm.gui.sources import image_key
from napari_ddm.gui.workflow.catalogue import likely_channel

_NO_CHOICE = ""


class SearchedChannel(ComboBox):
    """A list of the input's channels. A chosen one that goes missing is never replaced unasked."""

    def __init__(self) -> None:
        self._entries: list[tuple[str, str]] = []
        super().__init__(
            label="Channel",
            choices=lambda _: self._entries,
            tooltip="The channel that shows the objects. They are measured in all.",
        )
        self.row = group(self, visible=False)
        self.key = _NO_CHOICE  # the id of the chosen channel's raw layer
        self.doubt = ""  # a warning, if that is a guess
        self._image = self._wanted = ""  # the image's key, and the name that the user has chosen
        self._has_others = False
        self.changed.connect(self._take)

    @property
    def is_missing(self) -> bool:
        """Whether there is an image, and the input has no chosen channel of it."""
        return bool(self._image) and not self.value

    @property
    def title(self) -> str:
        """The chosen channel's name, if the image has others."""
        return self.current_choice if self._has_others and self.value else ""

    def offer(self, layers: Sequence[Image], raw: Sequence[Image], taken: Collection[str]) -> None:
        """List the input's `layers`. In a new image, choose a `raw` channel that is not `taken`."""
        if (image := image_key(raw[0]) if raw else "") != self._image:
            self._image, self.key, self.doubt = image, _NO_CHOICE, ""
            if named := [each for each in raw if channel_label(each) == self._wanted]:
                self.key = root_id(named[0])
            elif raw:
                searched = [n for n, each in enumerate(raw) if root_id(each) in taken]
                number, self.doubt = likely_channel(raw, searched)
                self.key = root_id(raw[number])
        self._has_others = len(raw) > 1
        self._show([(channel_label(each), root_id(each)) for each in layers])

    def choose(self, layer: Image | None) -> None:
        self.key, self.doubt = _NO_CHOICE if layer is None else root_id(layer), ""
        self._wanted = "" if layer is None else channel_label(layer)
        self._show([each for each in self._entries if each[1]])

    def _show(self, entries: list[tuple[str, str]]) -> None:
        chosen = self.key if self.key in (key for _, key in entries) else _NO_CHOICE
        entries += [] if chosen else [("Choose…", _NO_CHOICE)]
        if (entries, chosen) != (self._entries, self.value):
            self._entries = entries
            with self.changed.blocked():
                self.reset_choices()
                self.value = chosen
        set_visible(self.row, self._has_others or self.is_missing)

    def _take(self) -> None:
        if self.value:
            self.key, self.doubt, self._wanted = self.value, "", self.current_choice
