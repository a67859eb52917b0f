"""The settings of a widget, frozen so that another thread can work on them."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.gui.display import Look
from napari_ddm.gui.layer_files import channel_name, finest_data
from napari_ddm.gui.layers import edition
from napari_ddm.gui.masks import mask_from
from napari_ddm.gui.sources import Sources
from napari_ddm.io.source import Source
from napari_ddm.models.base import Model
from napari_ddm.models.channels import collapsed
from napari_ddm.operators.psf_arrays import stand_in_psf
from napari_ddm.psf.specifications import Notify, PsfGrid
from napari_ddm.psf.stated_optics import PsfSpecification, StatedPsf, optics_used, recorded
from napari_ddm.rounding import significant
from napari_ddm.solver.preview import Previewer
from napari_ddm.solver.request.axes import Axes
from napari_ddm.solver.request.options import Request, make_request
from napari_ddm.solver.request.regions import cropped, problems_in, restricted
from napari_ddm.tiling.boxes import Box

_SHAPING = ("axes", "spacing", "tol", "max_iter", "time_step")  # those that a preview follows


@dataclass(frozen=True)
class Settings:
    """The values of a widget's controls at one moment."""

    sources: Sources
    kind: type[Model]
    fields: dict[str, Any]  # the model's, but for its PSF and mask
    options: dict[str, Any]  # those of `solve`
    region: Box
    psf: PsfSpecification | None = None
    mask: Labels | Shapes | None = None
    look: Look = field(default_factory=Look)
    stored_type: str | None = None  # of the output, as the command names it
    siblings: tuple[Image, ...] = ()  # all channels of the image, whether they are solved or not

    @property
    def source(self) -> Image:
        return self.sources.layer

    @functools.cached_property
    def axes(self) -> Axes:
        return Axes.parse(self.options["axes"], self.sources.shape)

    @property
    def psf_grid(self) -> PsfGrid:
        return PsfGrid.of(self.axes.names, self.axes.shape, self.options["spacing"], self.sketch())

    @property
    def basis(self) -> object:
        """All that the automatic values depend on."""
        layers = [
            edition(layer) for layer in (*self.sources.layers, self.mask) if layer is not None
        ]
        shaping = [self.options.get(name) for name in _SHAPING]
        return layers, self.fields | {"weight": None, "strength": 1}, shaping, self.region, self.psf

    def sketch(self) -> Model:
        """The region's model without its arrays, so that nothing is loaded or computed."""
        return self._with({"psf": stand_in_psf()} if self.psf else {})

    def model(self, notify: Notify = lambda _: None, *, masked: bool = True) -> Model:
        """The region's model. Making its arrays can take seconds."""
        arrays: dict[str, Any] = {}
        if self.psf:
            found = self.psf.make(self.psf_grid, notify)
            arrays["psf"] = found if len(found) > 1 else found[0]
        if self.mask is not None and masked:
            arrays[self.kind._input_fields()["mask"]] = mask_from(self.mask, self.source)
        return self._with(arrays)

    def request(self, model: Model) -> Request:
        data = cropped(self.sources.data, self.region)
        return self.adjusted(make_request(data, model, **self.options))

    def adjusted(self, request: Request) -> Request:
        """With the output's type, the optics of the PSF for its notes, and any other channels."""
        if isinstance(self.psf, StatedPsf):
            used = self.psf.as_optics()
            if len(used) == self.axes.channels:
                used = [used[number] for number in problems_in(self.axes, self.region)[0]]
            request = request.describing(recorded(request.metadata, used, self.region.shape))
            request = replace(request, link=request.link | optics_used(used))
        others = (
            (channel_name(each), Source(cropped(finest_data(each), self.region)))
            for each in self.siblings
            if each is not self.source and self.kind._result_kind.numbered
        )
        if companions := tuple(others):
            before = self.siblings.index(self.source)
            request = replace(request, companions=companions, channels_before=before)
        return request.writing(dtype=request.stored_type(self.stored_type))

    def previewer(self, monitor: RunMonitor) -> Previewer:
        model, data = self.model(), cropped(self.sources.data, self.region)
        shaping = {name: self.options.get(name) for name in _SHAPING}
        return Previewer(make_request(data, model._with_weight(None), **shaping), monitor)

    def weighted(self, automatic: Model, times: float = 1) -> Model:
        """The model with its automatic values, and these settings' weight or a multiple of that."""
        if automatic._weight is None:
            return automatic
        if (weight := (own := self.sketch())._weight) is None:
            weight = automatic._strengthened(own._strength)._weight or 0
        else:  # choosing the weight may have changed other fields
            chosen = {k: v for k, v in own._values().items() if k in self.fields and v is not None}
            automatic = automatic._replace(**chosen)
        if times != 1:  # few digits, for people will write them down
            weight = collapsed([significant(times * each, 3) for each in np.ravel(weight)])
        return automatic._with_weight(weight)

    def _with(self, arrays: dict[str, Any]) -> Model:
        return restricted(self.kind(**self.fields, **arrays), self.axes, self.region)
