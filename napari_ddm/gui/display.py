"""The layers that show a run's image where its source lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from numpy.typing import NDArray

from napari_ddm.models.base import Model
from napari_ddm.solver.result import labels_of

_CONTRAST_PIXELS = 2**17
_PLACE = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_APPEARANCE = (
    *("rgb", "colormap", "contrast_limits", "gamma", "opacity", "blending", "projection_mode"),
    *("interpolation2d", "interpolation3d", "rendering", "iso_threshold", "attenuation"),
)


@dataclass(frozen=True)
class Look:
    """How a segmentation is shown."""

    invert: bool = False
    relaxed: bool = False


class Display:
    """`layers` show `canvas`, the main one last. They are hidden until the first refresh."""

    def __init__(self, source: Image, canvas: NDArray[Any], model: Model, look: Look) -> None:
        self._canvas, self._look, self._shown = canvas, look, False
        # The contrast that was last set here, for as long as it should follow the result.
        self._contrast = (
            list(source.contrast_limits) if model._sharpens and not source.rgb else None
        )
        name = f"{source.name} {type(model).__name__}"
        place = {setting: getattr(source, setting) for setting in _PLACE}
        place |= {
            "affine": source.affine.affine_matrix.copy(),
            "multiscale": False,
            "visible": False,
        }
        self.layers: list[Layer] = []
        if not model._segments:
            # napari shows float colours only from 0 to 1, so a colour picture keeps its type.
            whole_colours = source.rgb and np.dtype(source.dtype).kind in "ui"
            self._data = np.zeros(canvas.shape, source.dtype) if whole_colours else canvas
            appearance = {setting: getattr(source, setting) for setting in _APPEARANCE}
            self.layers.append(Image(self._data, name=name, **place, **appearance))
            self.layers[0].contrast_limits_range = source.contrast_limits_range
            return
        if source.rgb:
            raise ValueError("A colour picture cannot be segmented. Split it into channels first.")
        if look.relaxed:
            field = Image(canvas, name=f"{name} field", rgb=False, contrast_limits=(0, 1), **place)
            self.layers.append(field)
        self._data = np.zeros(canvas.shape, np.uint8)
        self.layers.append(Labels(self._data, name=name, **place))

    def refresh(self) -> None:
        if isinstance(self.layers[-1], Labels):
            np.bitwise_xor(labels_of(self._canvas), self._look.invert, out=self._data)
        elif self._data is not self._canvas:
            limits = np.iinfo(self._data.dtype)
            self._data[...] = self._canvas.round().clip(limits.min, limits.max)
        if self._contrast and self._contrast == list(self.layers[-1].contrast_limits):
            self._follow_contrast(self.layers[-1])
        for layer in self.layers:
            if self._shown:
                layer.refresh(extent=False)
            else:
                layer.visible = True
        self._shown = True

    def _follow_contrast(self, layer: Image) -> None:
        some = self._canvas.reshape(-1)[:: self._canvas.size // _CONTRAST_PIXELS | 1]
        if (top := float(np.quantile(some, 0.9995) or some.max())) > 0:
            layer.contrast_limits_range = (0, max(float(some.max()), top))
            layer.contrast_limits = (0, top)
            self._contrast = list(layer.contrast_limits)
