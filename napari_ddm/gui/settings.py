"""The settings of a widget, frozen so that another thread can work on them."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes

from napari_ddm.api import make_previewer
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.display import LabelDisplay
from napari_ddm.gui.layer_files import channel_name, finest_data
from napari_ddm.gui.layers import edition
from napari_ddm.gui.masks import mask_from
from napari_ddm.gui.sources import Sources
from napari_ddm.io.source import Source
from napari_ddm.models.channels import collapsed
from napari_ddm.models.operation import Operation
from napari_ddm.psf.optics import Spelling
from napari_ddm.solver.preview import Previewer
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Companions, Request
from napari_ddm.solver.request.regions import cropped
from napari_ddm.tiling.boxes import Box
from napari_ddm.typed import significant
from napari_ddm.workflows.requests import RequestBuilder
from napari_ddm.workflows.step import SOLVER_OPTIONS, Step

_SHAPING = ("axes", "spacing", "tol", "max_iter", "time_step")  # those that a preview follows
_AUTOMATIC = {"weight": None, "strength": 1}


@dataclass(frozen=True)
class Settings:
    """The values of a widget's controls at one moment, from which its step is made."""

    sources: Sources
    kind: type[Operation]
    fields: dict[str, Any]  # the model's, but for its PSF and mask
    options: dict[str, Any]  # those of `solve`
    region: Box
    psf_values: dict[str, Any] = field(default_factory=dict)  # as a step has them
    mask: Labels | Shapes | None = None
    look: LabelDisplay = field(default_factory=LabelDisplay)
    stored_type: str | None = None  # of the output, as the command names it
    siblings: tuple[Image, ...] = ()  # all channels of the image, whether they are solved or not

    @property
    def source(self) -> Image:
        return self.sources.layer

    @functools.cached_property
    def axes(self) -> Axes:
        return Axes.parse(self.options["axes"], self.sources.shape)

    @functools.cached_property
    def builder(self) -> RequestBuilder:
        """A `RequestBuilder` for these settings without the mask, enough to describe the run."""
        return self._builder_with({})

    @property
    def basis(self) -> object:
        """A cache key of all settings that the automatic parameters depend on."""
        layers = [edition(each) for each in (*self.sources.layers, self.mask) if each is not None]
        shaping = [self.options.get(name) for name in _SHAPING]
        return layers, self.fields | _AUTOMATIC, shaping, self.region, self.psf_values

    def request(self, *, is_rough: bool = False) -> Request:
        """The request of a run, which can take seconds. A rough one has no mask and fits no PSF."""
        others = {name: value for name, value in self.options.items() if name not in SOLVER_OPTIONS}
        builder = self._builder_with({"fit_psf": False} if is_rough else self._mask_value())
        return builder.build(self._companions(), **others)

    def previewer(self, monitor: RunMonitor) -> Previewer:
        automatic = {name: value for name, value in _AUTOMATIC.items() if name in self.fields}
        usual = {"method": "overlap", "tile": None, "dtype": None}
        builder = self._builder_with(self._mask_value() | automatic | usual)
        return make_previewer(builder.build(), monitor)

    def weighted(self, automatic: Operation, times: float = 1) -> Operation:
        """The model with its automatic values, and these settings' weight or a multiple of that."""
        if automatic._weight is None:
            return automatic
        if (weight := (own := self.builder.sketch)._weight) is None:
            weight = automatic._strengthened(own)._weight or 0
        else:  # choosing the weight may have changed other fields
            chosen = {k: v for k, v in own._values().items() if k in self.fields and v is not None}
            automatic = automatic._replace(**chosen)
        if times != 1:  # few digits, for people will write them down
            weight = collapsed([significant(times * each, 3) for each in np.ravel(weight)])
        return automatic._with_weight(weight)

    def _builder_with(self, changes: dict[str, Any]) -> RequestBuilder:
        """A builder for the step that the controls describe, with these values changed."""
        values = self.fields | self.psf_values
        values |= {name: self.options[name] for name in SOLVER_OPTIONS if name in self.options}
        values |= {"in_pixels": values["spacing"] is None, "region": self.region.slices}
        values |= {"dtype": self.stored_type, "invert": self.look.invert}
        step = Step(self.kind, values | changes, Spelling.WIDGET)
        return RequestBuilder(step, self.sources.opened(self.options["axes"]))

    def _mask_value(self) -> dict[str, Any]:
        if self.mask is None or not (name := self.kind._field_of_kind("mask")):
            return {}
        return {name: mask_from(self.mask, self.source)}

    def _companions(self) -> Companions | None:
        """The image's other channel layers, if objects are to be measured in them."""
        if not (self.kind._result_kind.numbered and self.siblings):
            return None
        others = tuple(
            (channel_name(each), Source(cropped(finest_data(each), self.region)))
            for each in self.siblings
            if each is not self.source
        )
        return Companions(others, self.siblings.index(self.source))
