"""A step: one operation and its settings, as the command, a recipe or a widget gives them."""

import csv
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

from napari_ddm.checks import real_number
from napari_ddm.methods.registry import METHODS
from napari_ddm.models.catalogue import MODELS
from napari_ddm.models.operation import Operation, choices_of, described, summarised
from napari_ddm.psf.optics import DIRECTIONS, MICROSCOPES, OPTICS, Spelling
from napari_ddm.solver.request.options import checked_operation
from napari_ddm.typed import Unit

PSF_KINDS = (*MICROSCOPES, "gaussian")
PROJECTIONS = "max", "mean", "sum"


class Setting(NamedTuple):
    """The values that are allowed for one recipe key, whose name is that of the CLI flag."""

    kind: str  # number, numbers, tuple, whole, truth, word, names, file or text
    unit: Unit = ""
    words: Sequence[str] = ()  # which it takes too
    default: Any = None


_OF_EVERY_STEP = {
    "channel": Setting("text"),
    "channels": Setting("names"),
    "projection": Setting("word", words=PROJECTIONS),
    "raw": Setting("truth", default=False),
    "time_step": Setting("number", words=("auto",)),
    "tol": Setting("number", default=1e-3),
    "max_iter": Setting("whole"),
    "tile": Setting("whole", "px"),
    "method": Setting("word", words=tuple(METHODS), default="overlap"),
    "in_pixels": Setting("truth", default=False),
}
_OF_A_PSF = {
    "psf": Setting("file", words=PSF_KINDS),
    "beads": Setting("file"),
    **{s.flag: Setting("tuple" if s.unit == "nm" else "number", s.unit) for s in OPTICS},
    "fwhm": Setting("tuple", "µm or px"),
    "fit_psf": Setting("truth", default=False),
    "direction": Setting("word", words=DIRECTIONS),
}
# Settings that suit one image only, and so are in no recipe. `dtype` is the output's type, and
# `precision` that of the arithmetic.
OF_ONE_IMAGE = "axes", "spacing", "region", "dtype", "precision"
# Those that go to `solve` as they are.
SOLVER_OPTIONS = "axes", "spacing", "tile", "method", "tol", "max_iter", "time_step"


@dataclass(frozen=True, repr=False)
class Measure(Operation):
    """The step that measures the objects of an earlier segmentation, as `napari_ddm.measure` does.

    `labels` and `within` number a recipe's segmentations from 1. By default it measures the latest.
    """

    title = "Measure"

    labels: int | None = described(None, "Labels", "The segmentation to measure.")
    image: Literal["raw", "last"] = described("raw", "Image", "The image to measure in.")
    background: bool = described(False, "Background", "Add values less the local background.")
    ring: float | None = described(None, "Ring", "A ring's width.", "number", unit="µm or px")
    within: int | None = described(None, "Within", "The segmentation of the objects' parents.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ring is not None:
            real_number("ring", self.ring, positive=True)

    def _why_frames_stay_apart(self, *, automatic: bool) -> str | None:
        return "measures each frame alone"


STEPS: dict[str, type[Operation]] = {**MODELS, "measure": Measure}


def settings_of(kind: type[Operation]) -> dict[str, Setting]:
    """The settings that a recipe may give to a step of this kind."""
    found: dict[str, Setting] = {}
    for each in kind._described_fields():
        described = each.metadata["description"]
        own = {"mask": "file", "plain": "number"}.get(described.kind)
        own = "truth" if each.type is bool else "word" if choices_of(each) else own
        setting = Setting(own or described.kind, described.unit, choices_of(each), each.default)
        found |= _OF_A_PSF if described.kind == "psf" else {each.name: setting}
    if kind is Measure:
        return found | {"labels": Setting("whole"), "within": Setting("whole")}
    found |= _OF_EVERY_STEP
    if kind._result_kind.numbered:
        found["rois"] = Setting("truth", default=False)
    elif kind._result_kind.labels:
        found["invert"] = Setting("truth", default=False)
    else:
        found["scale"] = Setting("number", words=("auto",))
    return found


def names_in(text: str) -> tuple[str, ...]:
    """Split a typed list of channels at its commas. Numbers may be parted by spaces alone."""
    if all(word.isdecimal() for word in text.split()):
        return tuple(text.split())
    names = tuple(each.strip() for each in next(csv.reader([text], skipinitialspace=True)))
    if not all(names):
        raise ValueError(f"must be a list such as DAPI, GFP or 1, 3, not {text!r}.")
    return names


def name_of(kind: type[Operation]) -> str:
    """The name of a kind of step, in the command and in recipes."""
    [name] = (name for name, each in STEPS.items() if each is kind)
    return name


def changed(kind: type[Operation], values: dict[str, Any]) -> dict[str, Any]:
    """The settings among `values` that a step of this kind takes, less those at defaults."""
    pairs = ((name, values.get(name), each) for name, each in settings_of(kind).items())
    return {name: value for name, value, each in pairs if value not in (None, each.default)}


class Placement(NamedTuple):
    """The options of `solve` that say where a step runs, and do not change its result."""

    backend: Any = "threads"
    workers: int | None = None
    memory: int | str | None = None


@dataclass(frozen=True)
class Step:
    """One processing step: an operation and its given settings. The rest is automatic or per image.

    `values` has any of `settings_of(kind)` and `OF_ONE_IMAGE`. A widget may give an array in place
    of a mask's file, and a `MeasuredPsf` in place of a PSF's. A folder adds `held_fit`.
    """

    kind: type[Operation]
    values: dict[str, Any] = field(default_factory=dict)
    spelling: Spelling = Spelling.RECIPE
    ready: Operation | None = None  # from Python, in place of its fields among the values

    @classmethod
    def from_python(cls, model: object, options: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The step of a call such as `solve(image, model, **options)`, and the other options."""
        operation, rest = checked_operation(model), dict(options)
        values = {name: rest.pop(name) for name in SOLVER_OPTIONS if name in rest}
        if "dtype" in rest:
            values["precision"] = rest.pop("dtype")
        return cls(type(operation), values, Spelling.PYTHON, operation), rest

    @property
    def makes_labels(self) -> bool:
        return self.kind._result_kind.labels

    @property
    def makes_an_image(self) -> bool:
        return not self.makes_labels and self.kind is not Measure

    @property
    def lengths(self) -> list[str]:
        """The settings that are in µm if the image has a voxel size, and otherwise in pixels."""
        settings = () if self.values.get("in_pixels") else settings_of(self.kind).items()
        return [name for name, each in settings if each.unit == "µm or px" and name in self.values]

    @property
    def given(self) -> dict[str, Any]:
        """The values that a result's notes record, so that a recipe can repeat it."""
        return {k: summarised(v) for k, v in self.values.items() if k not in OF_ONE_IMAGE}

    @property
    def files(self) -> dict[str, str]:
        """The mask, PSF or bead files that the step names, by setting."""
        settings = settings_of(self.kind).items()
        named = ((k, self.values.get(k), each.words) for k, each in settings if each.kind == "file")
        return {k: path for k, path, words in named if isinstance(path, str) and path not in words}

    def with_files(self, rename: Callable[[str], str]) -> Self:
        """A copy whose files' names have gone through `rename`, as for another computer."""
        return replace(self, values=self.values | {k: rename(v) for k, v in self.files.items()})

    def has_made(self, link: dict[str, Any]) -> bool:
        """Whether an entry of a result's processing history was made by this step."""
        own = json.loads(json.dumps([self.kind.__name__, self.given]))
        return bool(own == [link.get("model"), link.get("given")])
