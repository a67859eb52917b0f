"""A colour picture as one grey image in which nuclei are bright."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.models.counted_objects import Objects
from napari_ddm.objects.computed import ComputedImage
from napari_ddm.objects.windows import read_windows
from napari_ddm.solver.request.axes import ProblemSlice
from napari_ddm.solver.request.options import Request
from napari_ddm.tiling.boxes import Box

_BRIGHTFIELD = 0.45  # of white, which the middle pixel of a brightfield picture is above
_DARKEST = 1 / 255  # of white; darker pixels tell no more of a stain
_MIXED = (
    "This colour picture is taken for fluorescence, and objects are sought in the mean of its "
    "colours. To use one colour, split it into channels first."
)
_STAINED = (
    "This colour picture is taken for brightfield, and objects are sought in its haematoxylin. "
    "Nuclei of another stain, such as DAB, may be missed. Intensities are the picture's own."
)


@dataclass(frozen=True, eq=False)
class _Grey(ComputedImage):
    """A lazy array of a colour picture's haematoxylin if `white` is given, or else of its mean."""

    axis: int  # of the picture's colours, which `axes` lack
    white: float | None = None

    @property
    def _chunks(self) -> tuple[int, ...]:
        return tuple(np.delete(super()._chunks, self.axis).tolist())

    def _compute(self, where: ProblemSlice, box: Box) -> NDArray[Any]:
        from skimage.color import hed_from_rgb

        before, after = where.at(box)[: self.axis], where.at(box)[self.axis :]
        pixels = np.asarray(self.image[*before, slice(3), *after], np.float32)
        colours = np.moveaxis(pixels, sum(isinstance(each, slice) for each in before), 0)
        if self.white is None:
            return np.asarray((colours[0] + colours[1] + colours[2]) / 3)
        # Ruifrok and Johnston's colour deconvolution, of the optical densities.
        densities = -np.log10((colours / self.white).clip(_DARKEST))
        return np.asarray(sum(map(np.multiply, hed_from_rgb[:, 0].tolist(), densities)))


def in_grey(request: Request, objects: Objects, monitor: RunMonitor) -> tuple[Request, Objects]:
    """The request for a colour picture's grey image, and the objects to seek in that."""
    if request.colour is None:
        return request, objects
    picture, axes = request.colour
    grey = _Grey(picture.array, request.axes, axes.names.index("S"))
    windows = read_windows(replace(request, source=grey.source), 0, monitor)
    middle, white = np.nanquantile([each.ravel()[::7] for each in windows], (0.5, 0.999))
    is_stained = white > 0 and (objects.dark or middle > _BRIGHTFIELD * white)
    monitor.warn(_STAINED if is_stained else _MIXED)
    grey = replace(grey, white=float(white) if is_stained else None)
    link = request.link | {"grey": "haematoxylin" if is_stained else "mixed"}
    return replace(request, source=grey.source, link=link), objects._replace(dark=False)
