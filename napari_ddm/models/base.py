"""What every model has: fields that describe themselves, and an energy to minimise."""

import dataclasses
import typing
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from napari_ddm.checks import Checked, truth
from napari_ddm.models import channels
from napari_ddm.models.channels import collapsed
from napari_ddm.models.energy import Energy, Structure
from napari_ddm.models.survey import Geometry, Sample, Sampling, Survey

Weight: TypeAlias = channels.PerChannel | None
Kind: TypeAlias = Literal["plain", "number", "numbers", "psf", "mask"]

_LARGEST_UNITLESS_WEIGHT = 1e8


@dataclass(frozen=True)
class Description:
    """How a field is presented to people. Widgets are made from these."""

    label: str
    help: str
    kind: Kind  # "plain" leaves the control to the field's type
    advanced: bool
    per_channel: bool  # a tuple gives a value to each channel


def described(
    default: Any,
    label: str,
    help: str,
    kind: Kind = "plain",
    *,
    advanced: bool = False,
    per_channel: bool = False,
) -> Any:
    description = Description(label, help, kind, advanced, per_channel)
    return dataclasses.field(default=default, metadata={"description": description})


def weight_field() -> Any:
    return described(
        None,
        "Weight",
        "How strongly to smooth: larger is smoother. Leave it empty to have it chosen from the "
        "image. Several numbers give one to each channel.",
        "numbers",
        per_channel=True,
    )


def regulariser_field() -> Any:
    return described(
        "hessian",
        "Keep",
        "hessian keeps spots, filaments and slopes smooth. tv keeps flat areas and sharp edges.",
    )


def isotropic_field() -> Any:
    return described(
        True,
        "Isotropic",
        "Treat edges in all directions alike. Off, edges along the axes are favoured.",
        advanced=True,
    )


class Model(Checked, ABC):
    """Subclasses are frozen dataclasses. The methods here serve the solver, not users.

    Those with arrays among their fields leave `__eq__` and `__repr__` to this class.
    """

    title: ClassVar[str]
    _segments: ClassVar[bool] = False  # the result is a field to be cut at ½
    _fills_in: ClassVar[bool] = False  # NaN and `mask` mark pixels to fill from a coarse start
    _sharpens: ClassVar[bool] = False  # the result is far brighter than the image in places
    _ignores_sign: ClassVar[bool] = False  # negating the image negates the result
    _usual_steps: ClassVar[int] = 200  # at the automatic weight; only for forecasts
    _sampling: ClassVar[Sampling] = Sampling(2**16, (2**10, 2**10))

    def __post_init__(self) -> None:
        for field in self._described_fields():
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
            _equal(getattr(self, field.name), getattr(other, field.name))
            for field in self._described_fields()
        )

    def __hash__(self) -> int:
        return hash((type(self), *self._summary().values()))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._summary().items())
        fields = fields.replace("'<", "<").replace(">'", ">")
        return f"{type(self).__name__}({fields})"

    @classmethod
    def _described_fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    def _summary(self) -> dict[str, Any]:
        """The fields, with a few words in place of each array."""
        return {field.name: _brief(getattr(self, field.name)) for field in self._described_fields()}

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _per_channel(self) -> dict[str, Any]:
        """The fields that list a value for each channel."""
        names = (
            each.name
            for each in self._described_fields()
            if each.metadata["description"].per_channel
        )
        return {name: value for name in names if isinstance(value := getattr(self, name), tuple)}

    def _of_part(self, channels: list[int], problems: list[int]) -> Self:
        """For an image of only these channels and problems."""
        lists = self._per_channel().items()
        return self._replace(
            **{name: collapsed([each[n] for n in channels]) for name, each in lists}
        )

    def _check_counts(self, count: int, problems: int) -> None:
        """Refuse fields that list values for another number of channels or problems."""
        for name, values in self._per_channel().items():
            if len(values) != count:
                raise ValueError(
                    f"{name} has {len(values)} values, but the image has {count} channel(s). "
                    "Give one for all, or one for each channel (axis C)."
                )

    def _notices(self) -> list[str]:
        """What is doubtful about the fields, though not wrong."""
        return []

    @property
    def _needs_sample(self) -> bool:
        return False

    @property
    def _follows_iterate(self) -> bool:
        """Whether `_as_solved` fills in anything."""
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


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    return isinstance(one, tuple) == isinstance(other, tuple) and np.array_equal(one, other)


def _brief(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_brief, value))
    return f"<array {'×'.join(map(str, value.shape))}>" if getattr(value, "shape", ()) else value


class WeightedModel(Model):
    """A model whose regulariser has a weight: one, one for each channel, or automatic."""

    weight: Weight
    # With steps, `_automatic_weight` is only the first of some trials. They first lie this ratio
    # apart, and that stride is halved so many times.
    _trial_steps: ClassVar[int] = 0
    _trial_spacing: ClassVar[tuple[float, int]] = (2.0, 2)
    _starts_coarse: ClassVar[bool] = False  # it has `_rescaled`, and penalises the gradient

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weight is not None:
            self._set("weight", channels.checked("weight", self.weight))

    def _check_unitless_weight(self) -> None:
        if self.weight is not None and np.max(self.weight) > _LARGEST_UNITLESS_WEIGHT:
            raise ValueError("weight is far too large. It has no unit here, and is seldom above 1.")

    @property
    def _needs_sample(self) -> bool:
        return self.weight is None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        if self.weight is not None:
            return self
        return self._replace(weight=collapsed([*map(self._automatic_weight, samples)]))

    @property
    def _background(self) -> float:
        """What is added to the blurred result to predict the image."""
        return 0.0

    def _weight_of(self, survey: Survey) -> float:
        return channels.value_of(self.weight, survey.channel)

    def _rescaled(self, survey: Survey, intensity: float, pixel: float) -> Self:
        """The same problem with this many grey levels as its unit, and pixels this much wider."""
        raise NotImplementedError

    @abstractmethod
    def _automatic_weight(self, sample: Sample) -> float: ...
