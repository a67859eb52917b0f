"""The PSF in use, as layers at the source's scale."""

from typing import Any

import numpy as np
from napari.layers import Image
from numpy.typing import NDArray

from napari_ddm.gui.settings import Settings


def psf_layers(settings: Settings, found: list[NDArray[Any]]) -> list[Image]:
    source, layers = settings.source, []
    for number, psf in enumerate(found, 1):
        name = f"PSF of {source.name}" + (f", channel {number}" if len(found) > 1 else "")
        if len(found) == len(settings.sources.channels):
            name = f"PSF of {settings.sources.channels[number - 1].name}"
        space = settings.axes.named_space[-psf.ndim :]
        own = [axis - 1 if settings.sources.channels else axis for axis in space]
        scale, units = source.scale[own], [source.units[axis] for axis in own]
        # Its centre goes to the plane in view, wherever the image is.
        middle = source.extent.world.mean(axis=0)[own] - scale * (np.array(psf.shape) // 2)
        place = {"scale": scale, "units": units, "translate": middle}
        look = {"colormap": "inferno", "gamma": 0.4, "contrast_limits": (0, psf.max())}
        layers.append(Image(psf, name=name, rgb=False, **place, **look))
    return layers
