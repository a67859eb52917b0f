"""Working units, in which an image of any intensity suits floating point."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_ddm.models.survey import Survey

_LARGEST_RATIO = 1e8  # of a parameter to the image's range; beyond it squares overflow float32


@dataclass(frozen=True)
class Units:
    """One problem's working units: kernels work on (intensity − offset) ÷ scale.

    So no digits go to a large background. The scale is a power of two, which makes scaling exact.
    """

    offset: float
    scale: float
    dtype: np.dtype[Any]

    @classmethod
    def fitted_to(cls, survey: Survey, fallback: float = 0) -> Self:
        """Units in which the image spans about 1; for a constant one, `fallback` does."""
        span, limits = survey.high - survey.low, np.finfo(survey.dtype)
        size = max(-survey.low, survey.high)
        if size > float(limits.max) / 8 or 0 < span < float(limits.tiny):
            remedy = "Pass dtype=np.float64" if survey.dtype == np.float32 else "Rescale it"
            raise ValueError(
                f"The image's values ({survey.low:g} to {survey.high:g}) are beyond what "
                f"{survey.dtype} holds. {remedy}."
            )
        # Shift only where that is exact, which is also the only case where it saves digits.
        offset = min(survey.low, survey.high, key=abs) if 2 * span <= size else 0.0
        if span:
            offset = float(survey.dtype.type(offset))
        scale = min(max(span or fallback or 1.0, float(limits.tiny)), float(limits.max) / 4)
        return cls(offset, 2.0 ** math.ceil(math.log2(scale)), survey.dtype)

    @classmethod
    def from_zero_at(cls, offset: float, survey: Survey, also: float = 0.0) -> Self:
        """Working units whose zero is `offset`, the level of no light. They cover `also` too."""
        low, high = min(survey.low, offset, offset + also), max(survey.high, offset, offset + also)
        units = cls.fitted_to(dataclasses.replace(survey, low=low - offset, high=high - offset))
        return dataclasses.replace(units, offset=float(survey.dtype.type(offset)))

    def parameter(self, name: str, value: float, power: int = 1) -> float:
        """A model's parameter, given in this power of the intensity's units, in working units."""
        working = value / self.scale / self.scale ** (power - 1)
        if working > _LARGEST_RATIO:
            raise ValueError(
                f"{name} is {value:g}, far beyond the image's range of about {self.scale:g}. "
                "It is in the image's own intensity units."
            )
        return working

    def working(self, intensity: float) -> float:
        return (intensity - self.offset) / self.scale

    def span(self, survey: Survey) -> float:
        """The image's range in working units, and 1 if it has none."""
        return (survey.high - survey.low) / self.scale or 1.0

    def load(self, pixels: NDArray[Any], out: NDArray[Any]) -> None:
        exact = np.result_type(pixels.dtype, self.dtype)
        if self.offset:
            np.subtract(pixels, self.offset, out=out, dtype=exact, casting="unsafe")
            out *= 1 / self.scale
        else:
            np.multiply(pixels, 1 / self.scale, out=out, dtype=exact, casting="unsafe")

    def restore(self, values: NDArray[Any], out: NDArray[Any]) -> None:
        np.multiply(values, self.scale, out=out)
        if self.offset:
            out += self.offset
