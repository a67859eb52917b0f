"""What a recipe is, and the settings that its steps may have."""

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from napari_ddm.methods.registry import METHODS
from napari_ddm.models.base import Model, choices_of
from napari_ddm.models.catalogue import MODELS
from napari_ddm.typed import Unit

FORMATS = "tif", "ome.tif", "ome.zarr"
PSF_KINDS = "widefield", "confocal", "two-photon", "light-sheet", "gaussian"


class Setting(NamedTuple):
    """The values that a key of a recipe takes. Its name is that of the command's flag."""

    kind: str  # number, numbers, tuple, whole, truth, word, file or text
    unit: Unit = ""
    words: Sequence[str] = ()  # which it takes too
    default: Any = None


_OF_EVERY_STEP = {
    "channel": Setting("text"),
    "time_step": Setting("number", words=("auto",)),
    "tol": Setting("number", default=1e-3),
    "max_iter": Setting("whole"),
    "tile": Setting("whole", "px"),
    "method": Setting("word", words=tuple(METHODS), default="overlap"),
    "in_pixels": Setting("truth", default=False),
}
OF_A_PSF = {
    "psf": Setting("file", words=PSF_KINDS),
    "beads": Setting("file"),
    "na": Setting("number"),
    "emission": Setting("tuple", "nm"),
    "medium": Setting("number", "index"),
    "pinhole": Setting("number", "AU"),
    "excitation": Setting("tuple", "nm"),
    "sheet": Setting("number", "µm"),
    "sample": Setting("number", "index"),
    "depth": Setting("number", "µm"),
    "fwhm": Setting("tuple", "µm or px"),
}


def settings_of(kind: type[Model]) -> dict[str, Setting]:
    found: dict[str, Setting] = {}
    for each in kind._described_fields():
        described = each.metadata["description"]
        own = {"mask": "file", "local_weight": "file", "plain": "number"}.get(described.kind)
        own = "truth" if each.type is bool else "word" if choices_of(each) else own
        setting = Setting(own or described.kind, described.unit, choices_of(each), each.default)
        found |= OF_A_PSF if described.kind == "psf" else {each.name: setting}
    can_invert = kind._result_kind.labels and not kind._result_kind.numbered
    return (
        found | _OF_EVERY_STEP | ({"invert": Setting("truth", default=False)} if can_invert else {})
    )


def name_of(kind: type[Model]) -> str:
    [name] = (name for name, each in MODELS.items() if each is kind)
    return name


def changed(kind: type[Model], values: dict[str, Any]) -> dict[str, Any]:
    """Those of a step's settings that are not at their defaults."""
    pairs = ((name, values.get(name), each) for name, each in settings_of(kind).items())
    return {name: value for name, value, each in pairs if value not in (None, each.default)}


@dataclass(frozen=True)
class RecipeStep:
    """A model, and what was given for it. All else is automatic, or comes from each file."""

    kind: type[Model]
    values: dict[str, Any] = field(default_factory=dict)

    def flags(self) -> Namespace:
        """As the command would have them."""
        own = {each.name for each in self.kind._described_fields()} - {"psf"}
        usual = {k: each.default for k, each in settings_of(self.kind).items() if k not in own}
        of_files = dict.fromkeys(("axes", "spacing", "region", "precision"))
        words = {"name": name_of(self.kind), "quiet": True, "prefix": ""}
        return Namespace(**usual | of_files | words | self.values)

    def made(self, link: dict[str, Any]) -> bool:
        """Whether a link of a result's chain is this step's."""
        own = json.loads(json.dumps([self.kind.__name__, self.values]))
        return bool(own == [link.get("model"), link.get("given")])


@dataclass(frozen=True)
class Recipe:
    """A chain of steps, and how a folder is to go through it."""

    steps: tuple[RecipeStep, ...]
    holds: bool = False  # whether the first file's automatic values serve all
    format: str = "tif"
    axes: str | None = None  # for files that do not state theirs
    voxel: tuple[float, ...] | None = None  # likewise
    wrong_axes: str | None = None  # what files state that those are to replace too
    wrong_voxel: tuple[float, ...] | None = None

    @classmethod
    def of_chain(cls, chain: Sequence[dict[str, Any]]) -> Self:
        """That which repeats a result, from its notes."""
        kinds, steps = {each.__name__: each for each in MODELS.values()}, list[RecipeStep]()
        for link in chain:
            if (kind := kinds.get(link["model"])) is None:
                raise ValueError(f"The result was made by {link['model']}, which is not ours.")
            given = {k: tuple(v) if isinstance(v, list) else v for k, v in link["given"].items()}
            if arrays := [name for name, value in given.items() if "<array" in str(value)]:
                raise ValueError(
                    f"A recipe can name only files, and the {arrays[0]} of {kind.title!r} is in "
                    "none. Save that layer, open it again, and run once more."
                )
            if part := link.get("only_on"):
                raise ValueError(
                    f"{kind.title} was run on {part}, which a recipe cannot repeat. Run it on the "
                    "whole image, or on one channel."
                )
            steps.append(RecipeStep(kind, changed(kind, given)))
        if not steps:
            raise ValueError("Select a layer that one of the models has made.")
        corrections: dict[str, Any] = {}
        for name in ("axes", "voxel"):
            link = next((each for each in chain if name in each), {})
            corrections |= {key: link.get(key) for key in (name, f"wrong_{name}")}
        plain = {k: tuple(v) if isinstance(v, list) else v for k, v in corrections.items()}
        return cls(tuple(steps), **plain)  # type: ignore[arg-type]
