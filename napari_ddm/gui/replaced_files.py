"""The layers that read a file which is about to be replaced."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.gui.layer_files import finest_data
from napari_ddm.io.output import overlap
from napari_ddm.io.remote import Location
from napari_ddm.io.source import Source
from napari_ddm.machine import free_local_memory

_MOST_BYTES = 2**30  # more would hold the viewer up for long


def let_go_of(path: Location, layers: Iterable[Layer]) -> None:
    """They take their pixels into memory, or they would come to show the new file's."""
    if isinstance(path, Path) and not path.exists():
        return
    readers = [
        layer
        for layer in layers
        if isinstance(layer, Image | Labels)
        and any(overlap(path, each) for each in Source(finest_data(layer)).paths())
    ]
    size = sum(math.prod(d.shape) * d.dtype.itemsize for d in map(finest_data, readers))
    if size > min(_MOST_BYTES, free_local_memory() / 2):
        raise ValueError(
            f"The layer {readers[0].name!r} reads {path.name!r}, and would change with it. Remove "
            "the layer first, or choose another name under Save to."
        )
    for layer in readers:
        layer.data = list(map(np.array, layer.data)) if layer.multiscale else np.array(layer.data)
