"""What every model has: fields that describe themselves, and an energy to minimise."""

import dataclasses
import typing
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from napari_ddm.checks import real_number, truth
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.survey import Geometry, Sample, Survey

Weight: TypeAlias = float | tuple[float, ...] | None
Kind: TypeAlias = Literal["plain", "number", "numbers", "psf", "mask"]


@dataclass(frozen=True)
class Description:
    """How a field is presented to people. Widgets are made from these."""

    label: str
    help: str
    kind: Kind  # "plain" leaves the control to the field's type
    advanced: bool


def described(
    default: Any, label: str, help: str, kind: Kind = "plain", *, advanced: bool = False
) -> Any:
    description = Description(label, help, kind, advanced)
    return dataclasses.field(default=default, metadata={"description": description})


def weight_field() -> Any:
    return described(
        None,
        "Weight",
        "How strongly to smooth: larger is smoother. Leave it empty to have it chosen from the "
        "image. Several numbers give one to each channel.",
        "numbers",
    )


def isotropic_field() -> Any:
    return described(
        True,
        "Isotropic",
        "Treat edges in all directions alike. Off, edges along the axes are favoured.",
        advanced=True,
    )


class Model(ABC):
    """Subclasses are frozen dataclasses. The methods here serve the solver, not users.

    Those with arrays among their fields leave `__eq__` and `__repr__` to this class.
    """

    title: ClassVar[str]
    _segments: ClassVar[bool] = False  # the result is a field to be cut at ½
    _fills_in: ClassVar[bool] = False  # NaN and `mask` mark pixels to fill from a coarse start

    def __post_init__(self) -> None:
        for field in self._fields():
            value = getattr(self, field.name)
            if field.type is bool:
                truth(field.name, value)
            if typing.get_origin(field.type) is Literal:
                choices = typing.get_args(field.type)
                if not isinstance(value, str) or value not in choices:
                    listed = " or ".join(map(repr, choices))
                    raise ValueError(f"{field.name} must be {listed}, not {value!r}.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name))
            for field in self._fields()
        )

    def __hash__(self) -> int:
        return hash((type(self), *self._summary().values()))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._summary().items())
        return f"{type(self).__name__}({fields})"

    @classmethod
    def _fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    def _summary(self) -> dict[str, Any]:
        """The fields, with a few words in place of each array."""
        values = {field.name: getattr(self, field.name) for field in self._fields()}
        return {
            name: f"<array {'×'.join(map(str, value.shape))}>"
            if getattr(value, "shape", ())
            else value
            for name, value in values.items()
        }

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _check_counts(self, channels: int, problems: int) -> None:  # noqa: B027 (optional)
        """Refuse fields that list values for another number of channels or problems."""

    def _notices(self) -> list[str]:
        """What is doubtful about the fields, though not wrong."""
        return []

    @property
    def _needs_sample(self) -> bool:
        return False

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        """This model with its automatic values chosen, from a sample of each channel."""
        return self

    def _as_solved(self, energies: Sequence[Energy]) -> Self:
        """This model with the values that follow the iterate, from each problem's energy."""
        return self

    @abstractmethod
    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure: ...

    @abstractmethod
    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        """The energy of one problem. Automatic values have been filled in."""


class WeightedModel(Model):
    """A model whose regulariser has a weight: one, one for each channel, or automatic."""

    weight: Weight

    def __post_init__(self) -> None:
        super().__post_init__()
        weight: Any = self.weight
        if isinstance(weight, list | tuple | np.ndarray) and np.ndim(weight) == 1:
            self._set("weight", tuple(real_number("weight", each) for each in weight))
        elif weight is not None:
            self._set("weight", real_number("weight", weight))

    def _check_counts(self, channels: int, problems: int) -> None:
        if isinstance(self.weight, tuple) and len(self.weight) != channels:
            raise ValueError(
                f"weight has {len(self.weight)} values, but the image has {channels} channel(s). "
                "Give one number, or one for each channel (axis C)."
            )

    @property
    def _needs_sample(self) -> bool:
        return self.weight is None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        if self.weight is not None:
            return self
        weights = tuple(self._automatic_weight(sample) for sample in samples)
        return self._replace(weight=weights[0] if len(weights) == 1 else weights)

    def _weight_of(self, survey: Survey) -> float:
        assert self.weight is not None
        return self.weight[survey.channel] if isinstance(self.weight, tuple) else self.weight

    @abstractmethod
    def _automatic_weight(self, sample: Sample) -> float: ...
