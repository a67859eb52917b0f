"""The energy of deconvolution on one problem, with mirrored or open borders."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from ddm_kernels import blurred_terms, norms
from ddm_kernels.rows import Terms
from ddm_kernels.scaled import Statistics
from numpy.typing import NDArray

from napari_ddm.estimation.not_data import NotData
from napari_ddm.models.energy import Energy, Objective, Outcome, Structure, Sums
from napari_ddm.models.survey import Survey
from napari_ddm.models.units import Units
from napari_ddm.operators.binning import binned, pays_to_bin
from napari_ddm.operators.pilot import Pilot
from napari_ddm.tiling.boxes import Box

# Of the mean intensity. More lets dark pixels rise sooner, and makes the metric less exact.
_FLOOR = 1e-4
# Of the light that the image's own pixels give it. Less lets the margin move faster, and swing.
_LEAST_SEEN = 0.03
_ROUGHNESS = 0.15  # that balances the steps with local weights
# A hot pixel is not to set the pilot's level, or the stop. So pixels count only up to a multiple of
# the image's top: this share of what a point would gain, and at least so many times.
_CAP_SHARE, _LEAST_CAP = 0.2, 5
_FAINTEST = 0.01  # of the mean intensity: the least contrast against which a change is measured


class Levels(NamedTuple):
    """Deconvolution's reference grey levels: zero light, no specimen, and the background."""

    no_light: float  # where the noise would vanish
    floor: float  # what the image would be without a specimen
    removed: float  # what the result lacks


def usual_top(values: NDArray[np.float64]) -> float:
    """The largest of the values, but for a few hot pixels."""
    return float(np.quantile(values, 0.999, method="lower"))


def blurred_energy(
    structure: Structure, survey: Survey, levels: Levels, weight: float, *, counts: bool
) -> Energy:
    assert structure.blur
    background, weight = levels.floor - levels.no_light, weight / structure.blur.gain
    units = Units.from_zero_at(levels.no_light, survey, also=background)
    level = survey.mean_above(levels.floor) / units.scale
    peak = max(survey.high - levels.floor, 0) / units.scale
    top = max((usual_top(survey.data_values) - levels.floor) / units.scale, level)
    numbers: Any = background / units.scale, _FLOOR * (level or 1)
    kind: Any = blurred_terms.BlurredCounts if counts else blurred_terms.BlurredSquares
    if structure.is_open:
        kind = blurred_terms.SeenCounts if counts else blurred_terms.SeenSquares
        numbers += (_LEAST_SEEN * _share_seen(structure),)
    terms = Terms(
        kind(*numbers),
        structure.derivative.kernel(survey.geometry),
        norms.Euclidean(),
        weight if counts else units.parameter("weight", weight),
    )
    return _BlurredEnergy(
        structure,
        terms,
        units,
        power=1 if counts else 2,
        span=peak or 1.0,
        level=level,
        flat=survey.low == survey.high or not peak,
        cap=top * max(_CAP_SHARE / float(structure.blur.psf.max()), _LEAST_CAP),
        result_offset=max(min(levels.floor, survey.high) - levels.removed, 0),
        not_data=survey.not_data,
    )


def unchanged_energy(structure: Structure, survey: Survey, *, counts: bool) -> Energy:
    """The energy of a problem with no blur and no weight, whose minimiser is the image itself."""
    survey, levels = replace(survey, not_data=NotData()), Levels(survey.low, survey.low, 0.0)
    energy = blurred_energy(structure, survey, levels, 0.0, counts=counts)
    assert isinstance(energy, _BlurredEnergy)
    return replace(energy, flat=True, starts_at_image=True, result_offset=survey.low)


def light_lost(outcome: Outcome) -> float:
    """The fraction of intensity lost to the regulariser: at the minimum, penalty ÷ total light."""
    _, energy, sums = outcome
    assert isinstance(energy, _BlurredEnergy)
    found = Statistics(*sums.statistics)
    return found.penalty / (energy.level * found.pixels or math.inf)


def _share_seen(structure: Structure) -> float:
    """About what fraction of a PSF centred on the image falls inside the image."""
    assert structure.blur
    sides = zip(structure.blur.margins, structure.geometry.shape, strict=True)
    window = tuple(slice(max(middle - n // 2, 0), middle + n // 2 + 1) for middle, n in sides)
    return min(max(float(structure.blur.psf[window].sum()), 0.01), 1)


@dataclass(frozen=True)
class _BlurredEnergy(Energy):
    """A deconvolution energy. Its unknown starts flat, and is the result times the blur's gain."""

    level: float = 0.0  # the mean intensity above the floor
    flat: bool = False  # the start is the minimiser
    starts_at_image: bool = False
    result_offset: float = 0.0
    not_data: NotData = NotData()

    @property
    def result_units(self) -> Units:
        gain = self.structure.blur.gain if self.structure.blur and not self.flat else 1.0
        offset = float(self.units.dtype.type(self.result_offset))
        return Units(offset, self.units.scale / gain, self.units.dtype)

    @property
    def rounding_level(self) -> float:
        noise = 16 * float(np.finfo(self.units.dtype).eps)
        return self.structure.geometry.pixels * noise**2 * self.span**self.power

    @property
    def blank(self) -> float | None:
        fill = self.not_data.fill
        return None if fill is None else self.result_units.working(fill)

    def data_on(self, domain: Box, pixels: NDArray[Any]) -> NDArray[Any]:
        if not self.structure.is_open:
            return pixels
        data = np.full(domain.shape, np.nan, np.result_type(pixels.dtype, self.units.dtype))
        seen = (domain & self.structure.image).within(domain)
        as_planes = self.structure.geometry.as_planes
        self.not_data.marked(as_planes(pixels), out=as_planes(data[seen]))
        return data

    def local_weights(self, pilot: NDArray[Any], sums: Sums, out: NDArray[Any]) -> None:
        _, _, total, squares, _ = Statistics(*sums.statistics)
        level = squares / total if squares > 0 else 1.0  # its mean, weighted by its light
        self.structure.pilots[0].weights(pilot, level, out)

    def coarser_level(self) -> tuple[Energy, tuple[int, ...]] | None:
        fine, geometry = self.structure, self.structure.geometry
        if self.flat or not (fine.margin and fine.blur and pays_to_bin(fine.blur, geometry)):
            return None
        geometry, blur, margin, factors = binned(geometry, fine.blur, fine.margin)
        pilots = tuple(Pilot(blur, geometry) for _ in fine.pilots)
        structure = replace(fine, geometry=geometry, blurs=(blur,), margin=margin, pilots=pilots)
        # A block stands for its pixels in both sums alike, so the weight stays.
        terms = self.terms._replace(operator=fine.derivative.kernel(geometry))
        units = Units(0.0, 1.0, self.units.dtype)
        coarse = replace(self, structure=structure, terms=terms, units=units)
        return replace(coarse, result_offset=0.0, not_data=NotData()), factors

    def start(self, data: NDArray[Any], out: NDArray[Any]) -> None:
        out[...] = np.nan_to_num(data) if self.starts_at_image else self.level

    def objective(self, sums: Sums) -> Objective:
        objective = super().objective(sums)
        if not self.structure.is_open:
            return objective
        _, moved, total, squares, pixels = Statistics(*sums.statistics)
        contrast = max(squares - total * total / (pixels or 1), _FAINTEST**2 * squares)
        return objective._replace(change=math.sqrt(moved / contrast) if contrast else 0.0)

    def primal_scale(self, sums: Sums) -> float:
        if self.flat:
            return 0.0
        unit = math.pow(self.level, self.power - 1)
        if self.structure.pilots:
            return unit * _ROUGHNESS
        # A pixel has about as far to go as the image is rough; the flat start says nothing of that.
        penalty = Statistics(*sums.statistics).penalty
        roughness = penalty / (self.terms.weight * self.structure.extent.size * self.level or 1)
        return unit * (max(roughness, 1e-3) if roughness else 1)
