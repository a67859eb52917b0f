"""What every model has: fields that describe themselves, and an energy to minimise."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from napari_ddm.checks import real_number
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.survey import Sample, Survey

Weight: TypeAlias = float | tuple[float, ...] | None


@dataclass(frozen=True)
class Description:
    """How a field is presented to people. Widgets are made from these."""

    label: str
    help: str
    advanced: bool = False


def described(default: Any, label: str, help: str, *, advanced: bool = False) -> Any:
    return dataclasses.field(
        default=default, metadata={"description": Description(label, help, advanced)}
    )


def weight_field() -> Any:
    return described(
        None,
        "Weight",
        "How strongly to smooth: larger is smoother. Leave it empty to have it chosen from the "
        "image. Several numbers give one to each channel.",
    )


class Model(ABC):
    """Subclasses are frozen dataclasses. The methods here serve the solver, not users."""

    title: ClassVar[str]
    weight: Weight

    def __post_init__(self) -> None:
        weight: Any = self.weight
        if isinstance(weight, list | tuple | np.ndarray) and np.ndim(weight) == 1:
            self._set("weight", tuple(real_number("weight", each) for each in weight))
        elif weight is not None:
            self._set("weight", real_number("weight", weight))
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type is bool and not isinstance(value, bool | np.bool_):
                raise TypeError(f"{field.name} must be True or False, not {value!r}.")

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _check_channels(self, channels: int) -> None:
        if isinstance(self.weight, tuple) and len(self.weight) != channels:
            raise ValueError(
                f"weight has {len(self.weight)} values, but the image has {channels} channel(s). "
                "Give one number, or one for each channel (axis C)."
            )

    @property
    def _needs_sample(self) -> bool:
        return self.weight is None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        """This model with its automatic values chosen, from a sample of each channel."""
        if self.weight is not None:
            return self
        weights = tuple(self._automatic_weight(sample) for sample in samples)
        return self._replace(weight=weights[0] if len(weights) == 1 else weights)

    def _weight_of(self, channel: int) -> float:
        assert self.weight is not None
        return self.weight[channel] if isinstance(self.weight, tuple) else self.weight

    @abstractmethod
    def _automatic_weight(self, sample: Sample) -> float: ...

    @abstractmethod
    def _structure(self, ndim: int) -> Structure:
        """What planning needs to know before any pixel is read."""

    @abstractmethod
    def _energy(self, survey: Survey) -> Energy:
        """The energy of one problem. Automatic values have been filled in."""
