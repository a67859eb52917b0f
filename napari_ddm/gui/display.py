"""The layers that show a result where its source lies."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_ddm.gui.contrast import MatchedContrast
from napari_ddm.gui.sources import Sources
from napari_ddm.models.operation import Operation
from napari_ddm.solver.result import labels_of

_PLACE = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_APPEARANCE = (
    *("rgb", "colormap", "contrast_limits", "gamma", "opacity", "blending", "projection_mode"),
    *("interpolation2d", "interpolation3d", "rendering", "iso_threshold", "attenuation"),
)


@dataclass(frozen=True)
class LabelDisplay:
    """The options for showing a segmentation."""

    invert: bool = False
    relaxed: bool = False


def placed_like(source: Image, start: tuple[int, ...], *, stacked: bool = False) -> dict[str, Any]:
    """Layer transform settings that put a new layer's first pixel on the source's pixel `start`.

    If `stacked`, the layer has a leading axis of weights.
    """
    place = {setting: getattr(source, setting) for setting in _PLACE}
    place["affine"] = source.affine.affine_matrix.copy()
    if any(start):
        place["translate"] = source.affine.inverse(source.data_to_world(start[: source.ndim]))
    if stacked:
        firsts = {"scale": 1, "translate": 0, "units": "pixel", "axis_labels": "weight"}
        place |= {name: (first, *place[name]) for name, first in firsts.items()}
        place["shear"] = (*[0] * source.ndim, *place["shear"])
        for name in ("rotate", "affine"):
            place[name] = np.pad(place[name], (1, 0))
            place[name][0, 0] = 1
    return place


def replace_data(layer: Layer, data: Any) -> None:
    """Set a layer's data, in place if possible, which spares napari redoing all extents."""
    is_alike = isinstance(data, np.ndarray) and isinstance(layer.data, np.ndarray)
    if is_alike and data.shape == layer.data.shape:
        if data is not layer.data:
            layer.data[...] = data
        layer.refresh(extent=False)
    else:  # which also drops the copy that napari keeps of a pyramid's coarsest level
        layer.data = data


def appearance_of(source: Image) -> dict[str, Any]:
    return {setting: getattr(source, setting) for setting in _APPEARANCE}


class Display:
    """The napari `layers` that show a result for the source layers, hidden until `show`.

    Additive channels would look twice as bright, so results hide (`replaces`) or cover the sources.
    """

    def __init__(
        self,
        sources: Sources,
        model: type[Operation],
        look: LabelDisplay,
        names: Sequence[str],
        levels: list[Any],
        start: tuple[int, ...],
        *,
        stacked: bool = False,
        replaces: bool = False,
    ) -> None:
        """Make the layers for a pyramid's `levels`, at their pixel `start`. See `placed_like`."""
        self._count, self._parts = len(sources.channels), list[_SourceDisplay]()
        is_added = bool(sources.channels) or sources.layer.blending == "additive"
        is_added &= not model._result_kind.labels
        parts = zip(sources.layers, names, self._by_channel(levels), strict=True)
        for number, (source, name, own) in enumerate(parts):
            place = placed_like(source, start, stacked=stacked)
            if is_added and not replaces:
                place["blending"] = "additive" if number else "translucent_no_depth"
            contrast = None
            if model._result_kind.sharpened and not source.rgb:
                contrast = MatchedContrast(source, start, own[0].shape[stacked:])
            self._parts.append(_SourceDisplay(source, model, look, name, own, place, contrast))
        self.layers = [layer for part in self._parts for layer in part.layers]
        self.results = [part.layers[-1] for part in self._parts]  # one for each source
        self.replaced = weakref.WeakSet[Layer](sources.layers if is_added and replaces else ())

    def show(self, levels: list[Any]) -> None:
        for part, own in zip(self._parts, self._by_channel(levels), strict=True):
            part.show(own)
        while self.replaced:
            self.replaced.pop().visible = False

    def _by_channel(self, levels: list[Any]) -> list[list[Any]]:
        return [[level[n] for level in levels] for n in range(self._count)] or [levels]


class _SourceDisplay:
    """The `layers` that show the result for one source layer. The main one comes last."""

    def __init__(
        self,
        source: Image,
        model: type[Operation],
        look: LabelDisplay,
        name: str,
        levels: list[Any],
        place: dict[str, Any],
        contrast: MatchedContrast | None,
    ) -> None:
        self._look, self._shown, self._matched = look, False, contrast
        # napari shows float colours only from 0 to 1, so a colour picture keeps its type.
        whole_colours = source.rgb and np.dtype(source.dtype).kind in "ui"
        self._colours = np.iinfo(source.dtype) if whole_colours else None
        # The contrast that was last set here, for as long as it should follow the result.
        self._contrast = list(source.contrast_limits)
        place = place | {"multiscale": len(levels) > 1, "visible": False, "cache": False}
        self.layers: list[Layer] = []
        if not model._result_kind.labels:
            data = _blank(levels, source.dtype) if whole_colours else _as_data(levels)
            self.layers.append(Image(data, name=name, **appearance_of(source) | place))
            self.layers[0].contrast_limits_range = source.contrast_limits_range
            return
        if source.rgb and not model._result_kind.numbered:
            raise ValueError("A colour picture cannot be segmented. Split it into channels first.")
        if look.relaxed:
            field = {"name": f"{name} field", "rgb": False, "contrast_limits": (0, 1)}
            self.layers.append(Image(_as_data(levels), **field, **place))
        dtype = np.uint32 if model._result_kind.numbered else np.uint8
        self.layers.append(Labels(_blank(levels, dtype), name=name, **place))

    def show(self, levels: list[Any]) -> None:
        main = self.layers[-1]
        if self._matched and self._contrast != list(main.contrast_limits):
            self._matched = None  # the user has set it
        if self._matched and (found := self._matched.limits_for(levels[-1])):
            main.contrast_limits_range, main.contrast_limits = found[::-1]
            self._contrast = list(main.contrast_limits)
        for layer in self.layers:
            own = list(map(self._converted, levels)) if layer is main else levels
            replace_data(layer, _as_data(own))
            if not self._shown:
                layer.visible = True
        self._shown = True

    def _converted(self, image: Any) -> Any:
        if isinstance(self.layers[-1], Labels) and image.dtype.kind == "f":  # not yet labels
            labels = labels_of(image).astype(self.layers[-1].dtype, copy=False)
            return labels ^ np.uint8(1) if self._look.invert else labels
        if limits := self._colours:
            return image.round().clip(limits.min, limits.max).astype(limits.dtype)
        return image


def _as_data(levels: list[Any]) -> Any:
    return levels if len(levels) > 1 else levels[0]


def _blank(levels: list[Any], dtype: Any) -> Any:
    if isinstance(levels[0], np.ndarray):
        return np.zeros(levels[0].shape, dtype)
    return _as_data([level.astype(dtype) for level in levels])
