"""Recipes: chains of steps, their corrections of files' axes and voxels, and held values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.io.opened import OpenedImage
from napari_ddm.models.catalogue import MODELS
from napari_ddm.typed import voxel_size
from napari_ddm.workflows.selection import at_level
from napari_ddm.workflows.step import Measure, Step, changed, settings_of

FORMATS = "tif", "ome.tif", "ome.zarr"


@dataclass(frozen=True)
class Recipe:
    """A sequence of processing steps, and the options for applying it to a folder."""

    steps: tuple[Step, ...]
    holds: bool = False  # whether the first file's automatic values serve all
    format: str = "tif"
    axes: str | None = None  # for files that do not state theirs
    voxel: tuple[float, ...] | None = None  # likewise
    wrong_axes: str | None = None  # what files state that those are to replace too
    wrong_voxel: tuple[float, ...] | None = None
    level: int | None = None  # of each file's pyramid, if not the finest
    in_micrometres: bool = field(default=False, compare=False)  # so images need a voxel size

    @property
    def files(self) -> list[str]:
        """The mask, PSF and bead files that the steps read."""
        return [path for step in self.steps for path in step.files.values()]

    @classmethod
    def of_chain(cls, chain: Sequence[dict[str, Any]]) -> Self:
        """Build the recipe that repeats a result, from the processing history in its notes."""
        kinds, steps = {each.__name__: each for each in MODELS.values()}, list[Step]()
        for link in chain:
            if (kind := kinds.get(link["model"])) is None:
                raise ValueError(f"The result was made by {link['model']}, which is not ours.")
            given = {name: _as_tuples(value) for name, value in link["given"].items()}
            if arrays := [name for name, value in given.items() if "<array" in str(value)]:
                raise ValueError(
                    f"A recipe can name only files, and the {arrays[0]} of {kind.title!r} is in "
                    "none. Save that layer, open it again, and run once more."
                )
            if part := link.get("only_on"):
                raise ValueError(
                    f"{kind.title} was run on {part}, which a recipe cannot repeat. Run it on the "
                    "whole image."
                )
            if steps and steps[-1].makes_labels:
                raise ValueError(f"{kind.title} was run on labels, which a recipe cannot repeat.")
            steps.append(Step(kind, changed(kind, given)))
        if not steps:
            raise ValueError("Select a layer that one of the models has made.")
        corrections: dict[str, Any] = {}
        for name in ("axes", "voxel"):
            link = next((each for each in chain if name in each), {})
            corrections |= {key: _as_tuples(link.get(key)) for key in (name, f"wrong_{name}")}
        level = next((each["level"] for each in chain if "level" in each), None)
        pairs = zip(steps, chain, strict=True)
        in_micrometres = any(step.lengths and "unit" in link for step, link in pairs)
        return cls(tuple(steps), level=level, in_micrometres=in_micrometres, **corrections)

    @classmethod
    def of_measurement(
        cls,
        labels_chain: Sequence[dict[str, Any]],
        image_chain: Sequence[dict[str, Any]] = (),
        within_chain: Sequence[dict[str, Any]] | None = None,
        background: bool = False,
        ring: float | None = None,
    ) -> Self:
        """Build the recipe that finds objects and any parents anew, and measures both.

        Each chain is the processing history in a layer's notes. That of the raw image is empty.
        """
        chains = [labels_chain] if within_chain is None else [within_chain, labels_chain]
        recipes = [cls.of_chain(chain) for chain in chains if chain]
        if sum(each.steps[-1].kind._result_kind.numbered for each in recipes) < len(chains):
            raise ValueError("A recipe can measure only labels that Find objects has made.")
        if image_chain:
            recipes.append(cls.of_chain(image_chain))
        steps: list[Step] = []
        current: list[Step] = []  # those that have made the last image
        for recipe in recipes:
            own = [_from_last_image(step) for step in recipe.steps]
            if own[: len(current)] == current:
                steps += own[len(current) :]
            else:
                steps += [replace(own[0], values=own[0].values | {"raw": True}), *own[1:]]
            current = [step for step in own if step.makes_an_image] or current
        values = {"image": "last" if image_chain else "raw", "background": background, "ring": ring}
        for own_values in [{}] if within_chain is None else [{"within": 1}, {"labels": 1}]:
            steps.append(Step(Measure, changed(Measure, values | own_values)))
        has_ring_in_micrometres = bool(ring) and "unit" in labels_chain[-1]
        in_micrometres = has_ring_in_micrometres or any(each.in_micrometres for each in recipes)
        return replace(recipes[0], steps=tuple(steps), in_micrometres=in_micrometres)


def _from_last_image(step: Step) -> Step:
    return replace(step, values={name: v for name, v in step.values.items() if name != "raw"})


def corrected(image: OpenedImage, recipe: Recipe) -> OpenedImage:
    """The recipe's level of an image, with its axes and voxel size where the file's are wrong."""
    metadata = image._metadata
    if recipe.axes and recipe.axes != image.axes:
        is_open = image._guess or image.axes in (None, recipe.wrong_axes)
        if is_open and len(recipe.axes) == len(image._shape):
            metadata, image = metadata.with_axes(recipe.axes), replace(image, _guess=None)
        else:
            image = image._with_warnings(f"keeps its own axes, {image.axes}, not the recipe's")
    if recipe.voxel:
        space = {axis: name for axis, name in enumerate(metadata.axes or "") if name in SPACE}
        steps, own = voxel_size(recipe.voxel, "".join(space.values())), metadata.spacing
        if own and not _is_near(own, recipe.wrong_voxel):
            if not _is_near(own, steps):
                image = image._with_warnings(f"keeps its own voxel size, {own}, not the recipe's")
        elif len(steps) != len(space):
            raise ValueError(f"The recipe's voxel does not suit the axes {metadata.axes}.")
        else:
            known = metadata.calibration.steps
            stated = {} if own else {axis: known[axis] for axis in space if known[axis]}
            metadata = metadata.with_steps(dict(zip(space, steps, strict=True)) | stated)
    image = replace(image, _metadata=metadata)
    return at_level(image, recipe.level) if recipe.level else image


def _is_near(one: tuple[float, ...], other: tuple[float, ...] | None) -> bool:
    return other is not None and len(one) == len(other) and np.allclose(one, other, 1e-4, 0)


def held_steps(steps: tuple[Step, ...], links: list[dict[str, Any]]) -> tuple[Step, ...]:
    """The steps with automatic parameters fixed at those in another image's history, `links`."""
    held = []
    for step, link in zip(steps, links, strict=True):
        plain = {k for k, each in settings_of(step.kind).items() if each.kind != "file"}
        found = link.get("used", {}).items()
        used = {k: _as_tuples(v) for k, v in found if k in plain and v is not None}
        if "fit" in link:
            used["held_fit"] = list(zip(link["optics"], link["fit"], strict=True))
        held.append(replace(step, values=step.values | used))
    return tuple(held)


def with_held_scale(steps: tuple[Step, ...], links: list[dict[str, Any]]) -> tuple[Step, ...]:
    """The steps with an automatic `scale` fixed at the factor in another image's history."""
    return tuple(
        replace(step, values=step.values | {"scale": link["scale"]})
        if "scale" in step.values and "scale" in link
        else step
        for step, link in zip(steps, links, strict=True)
    )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
