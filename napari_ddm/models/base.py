"""What a model is: fields that describe themselves, and an energy to minimise."""

import dataclasses
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from napari_ddm.checks import Checked, real_number, truth
from napari_ddm.estimation.sample import Sample, Sampling
from napari_ddm.models.capabilities import (
    Mosaic,
    ObjectSearch,
    PixelInputs,
    Remark,
    ResultKind,
    WeightSearch,
)
from napari_ddm.models.channels import PerChannel, checked, collapsed, value_of
from napari_ddm.models.energy import Energy, Outcome, Structure
from napari_ddm.models.survey import Survey
from napari_ddm.objects.local_means import ObjectScale
from napari_ddm.tiling.geometry import Geometry
from napari_ddm.typed import Unit

Weight: TypeAlias = PerChannel | None
Kind: TypeAlias = Literal["plain", "number", "numbers", "psf", "mask", "local_weight"]
Solve: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]  # from pixels and a model to such a pair

_LARGEST_UNITLESS_WEIGHT = 1e8  # beyond it, squares overflow float32


@dataclass(frozen=True)
class Description:
    """A field as it is presented to people. Widgets and flags are made from these."""

    label: str
    help: str
    kind: Kind = "plain"  # which leaves the control to the field's type
    advanced: bool = False
    per_channel: bool = False  # a tuple gives a value to each channel
    unit: Unit = ""  # in which its numbers are, if they may be typed in another
    offered: Any = None  # what a widget starts with, if that is not the field's default


def described(default: Any, label: str, help: str, kind: Kind = "plain", **options: Any) -> Any:
    """A dataclass field with a `Description`."""
    description = Description(label, help, kind, **options)
    return dataclasses.field(default=default, metadata={"description": description})


def choices_of(field: dataclasses.Field[Any]) -> tuple[str, ...]:
    """The words that a field takes, if it is a `Literal`, which may be optional."""
    kinds = (field.type, *typing.get_args(field.type))
    return next((typing.get_args(k) for k in kinds if typing.get_origin(k) is Literal), ())


def weight_field() -> Any:
    return described(
        None,
        "Weight",
        "How strongly to smooth: larger is smoother. Leave it empty to have it chosen from the "
        "image. Several numbers give one to each channel.",
        "numbers",
        per_channel=True,
    )


def strength_field() -> Any:
    return described(
        1.0,
        "Strength",
        "A multiple of the automatic weight: 1.5 is a little smoother, 0.7 a little sharper. "
        "Unlike a weight, it carries over from one image to the next.",
        "number",
    )


def offset_field(*, advanced: bool = False) -> Any:
    return described(
        None,
        "Offset",
        "The camera's value for no light. Leave it empty to have it estimated from the noise.",
        "numbers",
        per_channel=True,
        advanced=advanced,
    )


def regulariser_field() -> Any:
    return described(
        "hessian",
        "Specimen",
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
    """An energy to minimise, with its parameters. Subclasses are frozen dataclasses.

    Those with arrays among their fields leave `__eq__` and `__repr__` to this class. Names with an
    underscore serve the solver. None may be `_fields`, which makes `help` list them all.
    """

    title: ClassVar[str]
    _result_kind: ClassVar[ResultKind] = ResultKind()
    _advice: ClassVar[str] = ""  # shown wherever the model is offered
    _quiet_fields: ClassVar[tuple[str, ...]] = ()  # which `repr` leaves out while they are None
    _is_filter: ClassVar[bool] = False  # its energy's `mend` is all that it does

    def __post_init__(self) -> None:
        for field in self._described_fields():
            value = getattr(self, field.name)
            if field.type is bool:
                truth(field.name, value)
            is_unset = value is None and type(None) in typing.get_args(field.type)
            choices = choices_of(field)
            if choices and not is_unset and not (isinstance(value, str) and value in choices):
                listed = " or ".join(map(repr, choices))
                raise ValueError(f"{field.name} must be {listed}, not {value!r}.")

    def __eq__(self, other: object) -> bool:
        same_class = isinstance(other, Model) and type(other) is type(self)
        return same_class and all(_equal(v, getattr(other, k)) for k, v in self._values().items())

    def __hash__(self) -> int:
        return hash((type(self), *self._summary().values()))

    def __repr__(self) -> str:
        unset = {"strength": 1} | dict.fromkeys(self._quiet_fields)
        shown = {k: v for k, v in self._summary().items() if (k, v) not in unset.items()}
        fields = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        fields = fields.replace("'<", "<").replace(">'", ">")
        return f"{type(self).__name__}({fields})"

    # The energy.

    @abstractmethod
    def _structure(self, geometry: Geometry, dtype: np.dtype[Any]) -> Structure: ...

    @abstractmethod
    def _energy(self, structure: Structure, survey: Survey) -> Energy:
        """The energy of one problem. Automatic values have been filled in."""

    def _notices(self) -> list[str]:
        """What is doubtful about the fields, though not wrong."""
        return []

    def _why_frames_stay_apart(self, *, automatic: bool) -> str | None:
        """Why it takes no time step, or no automatic one: words that follow its name."""
        kinds = {each.name: each.metadata["description"].kind for each in self._described_fields()}
        if any(kinds[name] == "psf" and v is not None for name, v in self._values().items()):
            return "with a PSF solves each frame alone, and takes no time_step"
        if self._is_filter:
            return "works on each frame alone, and takes no time_step"
        if automatic and self._weight_search() is None:
            return "has no estimate of its error, so time_step must be a number, not 'auto'"
        return None

    def _psf_planes(self, planes: int) -> int:
        """How deep a widefield PSF is to be for a stack of so many planes."""
        return planes

    def _floors(self, channel: int) -> tuple[float, float]:
        """The level without a specimen, which no blur spreads: in the result, and in the image."""
        return 0.0, 0.0

    def _verdict(self, outcomes: Sequence[Outcome], given: Self) -> list[Remark]:
        """What is to be said of a finished run. `given` is the model before it was filled in."""
        return []

    # Automatic values.

    def _sampling(self) -> Sampling | None:
        """The sample that `_filled_in` and `_energy` need, if any."""
        return None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        """This model with its automatic values chosen, from a sample of each channel."""
        return self

    def _findings(self, samples: Sequence[Sample]) -> list[Remark]:
        """What is to be said of the samples from which this model was filled in."""
        return []

    def _weight_search(self) -> WeightSearch | None:
        """The trials, if any, that refine the automatic weight which `_filled_in` chooses."""
        return None

    @property
    def _weight(self) -> Weight:
        """None if it is automatic, or if there is none."""
        return None

    def _with_weight(self, weight: Weight) -> Self:
        return self

    @property
    def _strength(self) -> float:
        """The multiple of the automatic weight that is wanted."""
        return 1.0

    def _strengthened(self, factor: float) -> Self:
        """With this multiple of its weight."""
        if factor == 1:
            return self
        return self._with_weight(collapsed((factor * np.ravel(self._weight or 0)).tolist()))

    @property
    def _follows_iterate(self) -> bool:
        """Whether `_as_solved` fills in anything."""
        return False

    def _as_solved(self, energies: Sequence[Energy]) -> Self:
        """This model with the values that follow the iterate, from each problem's energy."""
        return self

    def _settled(self, mosaics: Iterable[Mosaic], solve: Solve) -> Self:
        """The same, found ahead of the run. `solve` gives a result, and its model `_as_solved`."""
        return self

    # Objects.

    def _object_search(self) -> ObjectSearch | None:
        return None

    def _with_objects(
        self, sizes: Sequence[float], scales: Sequence[ObjectScale]
    ) -> "tuple[Self, Model]":
        """This model with each channel's size, and the one that is solved for its foreground."""
        raise NotImplementedError

    # Checkpoints of the first release.

    @property
    def _first_released(self) -> Self | None:
        """This model, with any weight, as that release solved it, if that was another energy."""
        return None

    def _weight_from(self, working: float, scale: float) -> float:
        """The weight that is `working` in working units."""
        raise NotImplementedError

    # A start from a coarser grid.

    def _coarsened(self, survey: Survey, intensity: float, pixel: float) -> Self | None:
        """The same problem with this many grey levels as its unit, and pixels this much wider.

        None if it cannot start from that problem's result, and the duals of its derivative.
        """
        return None

    # The fields.

    @classmethod
    def _described_fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    @classmethod
    def _input_fields(cls) -> dict[str, str]:
        """For each kind of per-pixel input that it takes, the field's name."""
        names = {each.metadata["description"].kind: each.name for each in cls._described_fields()}
        return {kind: names[kind] for kind in PixelInputs._fields if kind in names}

    def _pixel_inputs(self) -> PixelInputs:
        return PixelInputs(**{kind: vars(self)[n] for kind, n in self._input_fields().items()})

    def _with_pixel_inputs(self, inputs: PixelInputs) -> Self:
        return self._replace(**{n: getattr(inputs, k) for k, n in self._input_fields().items()})

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self._described_fields()}

    def _summary(self) -> dict[str, Any]:
        """The fields, with a few words in place of each array."""
        return {name: _brief(value) for name, value in self._values().items()}

    def _changes(self) -> dict[str, Any]:
        """Those of the summary that are not at their defaults."""
        defaults = {field.name: field.default for field in self._described_fields()}
        return {name: value for name, value in self._summary().items() if value != defaults[name]}

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _per_channel(self) -> dict[str, Any]:
        """The fields that list a value for each channel."""
        names = (f.name for f in self._described_fields() if f.metadata["description"].per_channel)
        return {name: value for name in names if isinstance(value := getattr(self, name), tuple)}

    def _of_part(self, channels: list[int], problems: list[int]) -> Self:
        """The model for an image of only these channels and problems."""
        lists = {name: [each[n] for n in channels] for name, each in self._per_channel().items()}
        return self._replace(**{name: collapsed(each) for name, each in lists.items()})

    def _check_counts(self, count: int, problems: int) -> None:
        """Refuse fields that list values for another number of channels or problems."""
        for name, values in self._per_channel().items():
            if len(values) != count:
                raise ValueError(
                    f"{name} has {len(values)} values, but the image has {count} channel(s). "
                    "Give one for all, or one for each channel (axis C)."
                )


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
    strength: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weight is not None:
            self._set("weight", checked("weight", self.weight))
        self._set("strength", real_number("strength", self.strength, positive=True))
        if self.weight is not None and self.strength != 1:
            raise ValueError(
                "strength is a multiple of the automatic weight. Give weight or strength, not both."
            )

    @abstractmethod
    def _automatic_weight(self, sample: Sample) -> float:
        """The weight for a channel, or the first guess of a search."""

    def _sampling(self) -> Sampling | None:
        return Sampling() if self.weight is None else None

    def _filled_in(self, samples: Sequence[Sample]) -> Self:
        if self.weight is not None:
            return self
        return self._with_weight(collapsed([*map(self._automatic_weight, samples)]))

    @property
    def _weight(self) -> Weight:
        return self.weight

    def _with_weight(self, weight: Weight) -> Self:
        plain = {} if self.strength == 1 else {"strength": 1.0}
        return self._replace(weight=weight, **plain)

    @property
    def _strength(self) -> float:
        return self.strength

    def _weight_of(self, survey: Survey) -> float:
        return value_of(self.weight, survey.channel)

    def _check_unitless_weight(self) -> None:
        if self.weight is not None and np.max(self.weight) > _LARGEST_UNITLESS_WEIGHT:
            raise ValueError("weight is far too large. It has no unit here, and is seldom above 1.")
