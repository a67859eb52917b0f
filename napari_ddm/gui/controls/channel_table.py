"""The table of an image's channels: a tick, a name, a wavelength, and where that came from."""

from collections.abc import Sequence

from magicgui.widgets import CheckBox, Container, Label, Widget
from napari.layers import Image
from qtpy.QtWidgets import QSizePolicy

from napari_ddm.gui import remembered
from napari_ddm.gui.controls.containers import set_visible
from napari_ddm.gui.controls.edits import NumberEdit
from napari_ddm.gui.layer_files import channel_label, root_id
from napari_ddm.gui.sources import Sources
from napari_ddm.io.metadata import Channel

_WAVELENGTH_WIDTH, _ORIGIN_WIDTH = 50, 112  # pixels


class ChannelRow(Container[Widget]):
    """One layer's row. A layer that has channels of its own takes a wavelength for each."""

    def __init__(self) -> None:
        self.tick = CheckBox(
            value=True, tooltip="Work on this channel. An unticked one is left out of the result."
        )
        self.wavelength = NumberEdit(
            None,
            "nm",
            several=True,
            unit="nm",
            label="Emission",
            tooltip="The wavelength of the emitted light, in nm, such as 520.",
        )
        self.origin = Label(tooltip="Where the wavelength comes from.")
        parts: list[Widget] = [self.tick, self.wavelength, self.origin]
        super().__init__(widgets=parts, layout="horizontal", labels=False, visible=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self.tick.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.wavelength.native.setFixedWidth(_WAVELENGTH_WIDTH)
        self.origin.native.setFixedWidth(_ORIGIN_WIDTH)
        self.key, self.title = "", ""
        self.channels: Sequence[Channel] = ()  # those of its layer that need a wavelength

    @property
    def lacking(self) -> list[Channel]:
        """The row's channels whose file states no wavelength."""
        return [each for each in self.channels if not each.optics.wavelength]

    def describe(self) -> None:
        """Say where the wavelength in the field comes from."""
        text = self.wavelength.value.strip()
        if not self.channels:
            origin = "brightfield, kept"
        elif not text:
            origin = "not in the file" if self.lacking else "empty"
        elif self.wavelength.is_the_files:
            origin = "nm, from file"
        else:
            origin = "nm, as last time" if text == self.wavelength.remembered else "nm, typed"
        self.origin.native.setText(origin)
        self.wavelength.enabled = bool(self.channels)


class ChannelTable(Container[ChannelRow]):
    """A row for each channel layer. What is ticked and typed stays with the raw layer."""

    def __init__(self) -> None:
        super().__init__(labels=False, label="Emission", visible=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(1)
        self.rows: list[ChannelRow] = []  # those in use; spare ones stay hidden
        self._kept: dict[str, tuple[bool, str]] = {}
        self._shows_wavelengths = False

    def show_layers(self, layers: Sequence[Image]) -> None:
        if list(map(root_id, layers)) == [each.key for each in self.rows]:
            return
        self._kept |= {each.key: (each.tick.value, each.wavelength.value) for each in self.rows}
        with self.changed.blocked():
            while len(self) < len(layers):
                self.append(row := ChannelRow())
                row.wavelength.changed.connect(row.describe)
            self.rows = list(self)[: len(layers)]
            known = [Sources(each).stated_channels() for each in layers]
            needing = fluorescent([channel for own in known for channel in own])
            for row, layer, own in zip(self.rows, layers, known, strict=True):
                row.key, row.channels = root_id(layer), [each for each in own if each in needing]
                row.title = channel_label(layer) if len(own) == 1 else layer.name
                row.tick.text = row.title.replace("&", "&&")  # no shortcut key
            self._offer_wavelengths()
            for row in self.rows:
                usual = True, row.wavelength.value
                row.tick.value, row.wavelength.value = self._kept.get(row.key, usual)
                row.tick.enabled = len(layers) > 1
                row.describe()
        self.show_wavelengths(self._shows_wavelengths)

    def show_wavelengths(self, are_needed: bool) -> None:
        self._shows_wavelengths = are_needed
        for row in self:
            set_visible(row, row in self.rows)
            for each in (row.wavelength, row.origin):
                set_visible(each, are_needed)
        set_visible(self, len(self.rows) > (0 if are_needed else 1))

    def ticked(self, layers: Sequence[Image]) -> tuple[Image, ...]:
        """Those of the layers whose rows are ticked."""
        keys = {each.key for each in self.rows if each.tick.value}
        return tuple(each for each in layers if root_id(each) in keys)

    def read_wavelengths(self) -> tuple[float, ...] | None:
        """The ticked channels' wavelengths as a step takes them; None if they are the file's.

        If only those were typed that the file lacks, only those are given.
        """
        rows = self._needing()
        for row in rows:
            if not (found := row.wavelength.read_all()):
                raise ValueError(f"Fill in the Emission wavelength of {row.title!r}, for the PSF.")
            if len(found) > 1 and self.rows[1:]:
                raise ValueError(f"The Emission of {row.title!r} must be one number.")
        typed = [each for each in rows if not each.wavelength.is_the_files]
        given = typed if all(each.lacking for each in typed) else rows
        return tuple(value for row in given for value in row.wavelength.read_all()) or None

    def write_wavelengths(self, channels: Sequence[Channel]) -> None:
        """Show the wavelengths of these channels, of which there is one for each ticked row."""
        ticked = [each for each in self.rows if each.tick.value]
        shares = [[each] for each in channels] if ticked[1:] else [list(channels)]
        for row, own in zip(ticked, shares, strict=True):
            if values := [1000 * n.optics.wavelength for n in own if n.optics.wavelength]:
                row.wavelength.write(tuple(values))

    def remember(self) -> None:
        """Store the wavelengths that files lack, with the names of their channels."""
        if rows := [each for each in self._needing() if each.lacking]:
            texts = " ".join(f"{value:g}" for row in rows for value in row.wavelength.read_all())
            names = names_key([channel for row in rows for channel in row.lacking])
            remembered.remember({"optics/emission": texts, "optics/emission_of": names})

    def _needing(self) -> list[ChannelRow]:
        return [each for each in self.rows if each.tick.value and each.channels]

    def _offer_wavelengths(self) -> None:
        """Fill in the file's wavelengths. One is recalled only for channels of the same names."""
        rows = [each for each in self.rows if each.lacking]
        names = names_key([channel for row in rows for channel in row.lacking])
        text = remembered.recalled("optics/emission")
        text = text if remembered.recalled("optics/emission_of") == names else ""
        shares = text.split() if rows[1:] else [text]
        recalled = (
            dict(zip(map(id, rows), shares, strict=False)) if len(shares) == len(rows) else {}
        )
        for row in self.rows:
            row.wavelength.remembered = recalled.get(id(row), "")
            values = [1000 * (each.optics.wavelength or 0) for each in row.channels]
            row.wavelength.offer([] if row.lacking else values)


def fluorescent(channels: Sequence[Channel]) -> list[Channel]:
    """The channels that are not transmitted light, unless all are."""
    return [each for each in channels if each.optics.microscope != "transmitted"] or list(channels)


def names_key(channels: Sequence[Channel]) -> str:
    """A key for some channels: their names, and how many they are. It is "" for one nameless."""
    return "|".join(each.name or "" for each in channels)
