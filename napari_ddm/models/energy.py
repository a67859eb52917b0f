"""An energy as the methods see it: kernel terms, in units that suit floating point."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ddm_kernels.rows import Terms
from numpy.typing import NDArray

from napari_ddm.models.survey import Survey
from napari_ddm.tiling.boxes import Reach

_LARGEST_RATIO = 1e8  # of a parameter to the image's range; beyond it squares overflow float32


@dataclass(frozen=True)
class Structure:
    """The stencil of an energy's term at one pixel, and how many duals a pixel has."""

    reach: Reach
    duals: int


@dataclass(frozen=True)
class Units:
    """Kernels work on (intensity − offset) ÷ scale, so that no digits go to a large background.

    The scale is a power of two, which makes scaling exact.
    """

    offset: float
    scale: float
    dtype: np.dtype[Any]

    @classmethod
    def fitted_to(cls, survey: Survey, *, fallback: float = 0, shift: bool = True) -> Self:
        """Units in which the image spans about 1; for a constant one, `fallback` does."""
        span, limits = survey.high - survey.low, np.finfo(survey.dtype)
        size = max(-survey.low, survey.high)
        if size > float(limits.max) / 8 or 0 < span < float(limits.tiny):
            remedy = "Pass dtype=np.float64" if survey.dtype == np.float32 else "Rescale it"
            raise ValueError(
                f"The image's values ({survey.low:g} to {survey.high:g}) are beyond what "
                f"{survey.dtype} holds. {remedy}."
            )
        offset = min(max(survey.low, 0.0), survey.high) if shift else 0.0
        if span:
            offset = float(survey.dtype.type(offset))
        scale = min(max(span or fallback or 1.0, float(limits.tiny)), float(limits.max) / 4)
        return cls(offset, 2.0 ** math.ceil(math.log2(scale)), survey.dtype)

    def parameter(self, name: str, intensity: float) -> float:
        """A model's parameter, given in units of intensity, in working units."""
        if intensity > _LARGEST_RATIO * self.scale:
            raise ValueError(
                f"{name} is {intensity:g}, far beyond the image's range of about {self.scale:g}. "
                "It is in the image's own intensity units."
            )
        return intensity / self.scale

    def load(self, pixels: NDArray[Any], out: NDArray[Any]) -> None:
        exact = np.result_type(pixels.dtype, self.dtype)
        np.subtract(pixels, self.offset, out=out, dtype=exact, casting="unsafe")
        out *= 1 / self.scale

    def restore(self, values: NDArray[Any], out: NDArray[Any]) -> None:
        np.multiply(values, self.scale, out=out)
        if self.offset:
            out += self.offset


@dataclass(frozen=True)
class Energy:
    """Σ F(u) + weight · N(Ku) for one problem."""

    terms: Terms
    structure: Structure
    units: Units
    operator_norm_squared: float  # a bound on ‖K‖²
    convexity: float  # F − convexity · u²/2 is convex
    factor: float  # the energy in the image's units ÷ the energy in working units
