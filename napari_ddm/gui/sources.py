"""The layer that a run reads, or all the channel layers of its image as one array."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.gui.layer_files import finest_data, notes_of, stated
from napari_ddm.gui.layers import metadata_of, shape_of
from napari_ddm.io.arrays.views import Stacked
from napari_ddm.io.metadata import Calibration, Channel, Metadata
from napari_ddm.io.opened import OpenedImage, as_dask
from napari_ddm.io.source import Source
from napari_ddm.tiling.boxes import Box


@dataclass(frozen=True)
class Sources:
    """A run's input layers as one array. `channels`, which include `layer`, add a first axis."""

    layer: Image
    channels: tuple[Image, ...] = ()

    @property
    def layers(self) -> tuple[Image, ...]:
        return self.channels or (self.layer,)

    @property
    def number(self) -> int:
        """The index of `layer` among the `layers`."""
        return self.layers.index(self.layer)

    @property
    def shape(self) -> tuple[int, ...]:
        own = shape_of(self.layer)
        return (len(self.channels), *own) if self.channels else own

    @functools.cached_property
    def data(self) -> Any:
        return stacked(self.channels) if self.channels else finest_data(self.layer)

    def lifted(self, box: Box) -> Box:
        """Add the leading channel axis, if there is one, to a box in one layer's coordinates."""
        return Box((0, *box.start), (len(self.channels), *box.stop)) if self.channels else box

    def lowered(self, box: Box) -> Box:
        return Box(box.start[1:], box.stop[1:]) if self.channels else box

    def own_axes(self, axes: str) -> str:
        """One layer's axis letters: `axes` without the leading axis of channels."""
        return axes[1:] if self.channels else axes

    def metadata(self, axes: str) -> Metadata:
        described = [metadata_of(each, self.own_axes(axes)) for each in self.layers]
        return as_channels(self.channels, described) if self.channels else described[0]

    def opened(self, axes: str) -> OpenedImage:
        """Wrap the layers as an `OpenedImage` with these axes and their processing history."""
        notes = {"chain": notes_of(self.layer).get("chain", ())}
        return OpenedImage(None, [self.data], self.metadata(axes), _notes=notes)

    def stated_channels(self) -> tuple[Channel, ...]:
        """The channels that the layers' files state, with at least one for each layer."""
        known = (stated(layer) for layer in self.layers)
        return tuple(c for each in known for c in (each and each.channels) or [Channel()])


def stacked(layers: Sequence[Image | Labels]) -> Any:
    """Stack layers lazily along a new first axis. Nothing is read or copied."""
    import dask.array as da

    data = list(map(finest_data, layers))
    files: dict[tuple[int, ...], Any]
    files = {(n,): file for n, each in enumerate(data) if (file := Source(each).file)}
    if len(files) == len(data) and len({each.dtype for each in data}) == 1:
        return Stacked.of(files, (len(data),))
    return da.stack([each if isinstance(each, da.Array) else as_dask(each) for each in data])


def as_channels(layers: Sequence[Layer], described: Sequence[Metadata]) -> Metadata:
    """The metadata of layers that are stacked as channels, from the metadata of each."""
    first, own = described[0], [(each.channels or [Channel()])[0] for each in described]
    named = (replace(c, name=c.name or layer.name) for layer, c in zip(layers, own, strict=True))
    steps, origin = first.calibration.steps, first.calibration.origin
    calibration = Calibration((None, *steps), origin and (0.0, *origin))
    return replace(first, axes=f"C{first.axes}", calibration=calibration, channels=tuple(named))


def channels_of(layer: Image, layers: Iterable[Layer]) -> tuple[Image, ...]:
    """The layers of the same image, itself too, in their order; or none, if it stands alone."""
    image = _channel_key(layer)[0]
    places = {each: _channel_key(each) for each in layers if isinstance(each, Image) and image}
    if layer not in places:  # as while it is being removed
        return ()
    # Of a file that was opened twice, the copies that lie nearest in the list.
    nearest = sorted(places, key=lambda each: -abs([*places].index(each) - [*places].index(layer)))
    found = {places[each][1]: each for each in nearest if places[each][0] == image}
    return tuple(found[number] for number in sorted(found)) if len(found) > 1 else ()


def image_key(layer: Image) -> str:
    """A key that all channels of an image share, with every result that was made from them."""
    if key := notes_of(layer).get("source", {}).get("image"):
        return str(key)
    key = _channel_key(layer)[0]
    return str(key[:-1] if isinstance(key, tuple) else layer.unique_id)  # less its geometry


def _channel_key(layer: Image) -> tuple[object, int]:
    """A key that all channels of a layer's image share, or None; and its place among them."""
    source, data = notes_of(layer).get("source", {}), finest_data(layer)
    geometry = data.shape, tuple(layer.scale), tuple(layer.translate)
    if layer.rgb:
        return None, 0
    if "channel" in source and (image := source.get("group") or layer.source.path):
        return (image, source.get("series"), geometry), source["channel"][2]
    # napari parts an array's channels into views of it, each in a colour of its own.
    if isinstance(data, np.ndarray) and data.base is not None and layer.colormap.name != "gray":
        return (id(data.base), geometry), data.ctypes.data
    return None, 0
