"""What a step can do to an image: a model or a pipeline, whose fields describe themselves."""

import dataclasses
import typing
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from napari_ddm.checks import Checked, truth
from napari_ddm.models.capabilities import ResultKind
from napari_ddm.models.channels import PerChannel, collapsed
from napari_ddm.typed import Unit

Weight: TypeAlias = PerChannel | None
Kind: TypeAlias = Literal["plain", "number", "numbers", "psf", "mask"]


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
    if kind not in typing.get_args(Kind):
        raise ValueError(f"A field's kind is one of {typing.get_args(Kind)}, not {kind!r}.")
    description = Description(label, help, kind, **options)
    return dataclasses.field(default=default, metadata={"description": description})


def choices_of(field: dataclasses.Field[Any]) -> tuple[str, ...]:
    """The words that a field takes, if it is a `Literal`, which may be optional."""
    kinds = (field.type, *typing.get_args(field.type))
    return next((typing.get_args(k) for k in kinds if typing.get_origin(k) is Literal), ())


class Operation(Checked, ABC):
    """An operation on an image, with its parameters. Subclasses are frozen dataclasses.

    Most are a `Model`, which is an energy. `Objects` is a `Pipeline` around one.

    Those with arrays among their fields leave `__eq__` and `__repr__` to this class. Names with an
    underscore are not for users. None may be `_fields`, which makes `help` list them all.
    """

    title: ClassVar[str]
    _result_kind: ClassVar[ResultKind] = ResultKind()
    _advice: ClassVar[str] = ""  # shown wherever it is offered
    _is_filter: ClassVar[bool] = False  # its energy's `mend` is all that it does
    _quiet_fields: ClassVar[tuple[str, ...]] = ()  # which `repr` leaves out at their defaults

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
        same_class = isinstance(other, Operation) and type(other) is type(self)
        return same_class and all(_equal(v, getattr(other, k)) for k, v in self._values().items())

    def __hash__(self) -> int:
        return hash((type(self), *self._summary().values()))

    def __repr__(self) -> str:
        quiet = ("strength", *self._quiet_fields)
        unset = {f.name: f.default for f in self._described_fields() if f.name in quiet}
        shown = {k: v for k, v in self._summary().items() if (k, v) not in unset.items()}
        fields = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        fields = fields.replace("'<", "<").replace(">'", ">")
        return f"{type(self).__name__}({fields})"

    @abstractmethod
    def _why_frames_stay_apart(self, *, automatic: bool) -> str | None:
        """Why frames cannot be coupled by a time step, or an automatic one; follows the name."""

    def _warnings(self) -> list[str]:
        """Warnings about fields that are doubtful, though not wrong."""
        return []

    @property
    def _weight(self) -> Weight:
        """The regulariser's weight. None if it is automatic, or if there is none."""
        return None

    def _with_weight(self, weight: Weight) -> Self:
        return self

    def _strengthened(self, given: Self) -> Self:
        """A copy whose automatic weight is multiplied by the strength that `given` asks for."""
        return self

    def _of_part(self, channels: list[int], problems: list[int]) -> Self:
        """A copy of the operation for an image of only these channels and problems."""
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

    # Helpers that read the fields. No subclass overrides them.

    @classmethod
    def _described_fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    @classmethod
    def _field_of_kind(cls, kind: Kind) -> str | None:
        """The name of the operation's field for a PSF or for a mask, if it has one."""
        fields = cls._described_fields()
        return next((f.name for f in fields if f.metadata["description"].kind == kind), None)

    @property
    def _mask(self) -> Any:
        """The mask: an array, perhaps lazy, that is not 0 where a pixel is not data; or None."""
        return getattr(self, name) if (name := self._field_of_kind("mask")) else None

    def _with_mask(self, mask: Any) -> Self:
        return self._replace(**{name: mask}) if (name := self._field_of_kind("mask")) else self

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self._described_fields()}

    def _summary(self) -> dict[str, Any]:
        """The operation's fields by name, with a few words in place of each array."""
        return {name: summarised(value) for name, value in self._values().items()}

    def _changes(self) -> dict[str, Any]:
        """The fields that are not at their defaults, as `_summary` gives them."""
        defaults = {field.name: field.default for field in self._described_fields()}
        return {name: value for name, value in self._summary().items() if value != defaults[name]}

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _per_channel(self) -> dict[str, Any]:
        """The fields that list a value for each channel."""
        names = (f.name for f in self._described_fields() if f.metadata["description"].per_channel)
        return {name: value for name in names if isinstance(value := getattr(self, name), tuple)}


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    return isinstance(one, tuple) == isinstance(other, tuple) and np.array_equal(one, other)


def summarised(value: Any) -> Any:
    """A value as the notes record it: an array becomes a few words, with its shape."""
    if isinstance(value, tuple):
        return tuple(map(summarised, value))
    return f"<array {'×'.join(map(str, value.shape))}>" if getattr(value, "shape", ()) else value
