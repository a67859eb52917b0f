"""Batches of a recipe or a model's command: their input images, and their outputs' names."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.file_sets import expanded, images_in
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote.addresses import Location, Url, full_name, located
from napari_ddm.workflows.recipe import Recipe

InputFile: TypeAlias = str | OpenedImage
_LONGEST_NAME = 40  # of a series, within an output's name


@dataclass(frozen=True)
class Batch:
    """A recipe, and each input with its first series's output path. Further series go beside that.

    A model's command is a one-step recipe. `is_recipe` turns on recipe behaviour: see `Chain`.
    """

    recipe: Recipe
    files: tuple[tuple[InputFile, Location], ...]
    output: Location  # as it was named: a folder, or the one file
    overwrite: bool = False
    is_recipe: bool = False
    series: str | None = None  # the only one to take from each file, by its number or its name
    skip_existing: bool = False  # whether any whole output counts as finished


def recipe_batch(recipe: Recipe, inputs: Sequence[str], output: str, *, overwrite: bool) -> Batch:
    """The batch of a recipe, which writes into a folder. An input folder means its images."""
    folder = located(full_name(output))
    paths = [path for each in inputs for name in expanded(each) for path in images_in(name)]
    if without_ending(folder.name) != folder.name:
        raise ValueError(f"The results go to a folder, not to the image {folder.name!r}.")
    if any(folded(located(each).parent) == folded(folder) for each in paths):
        raise ValueError("The results need a folder of their own, apart from the images.")
    targets = in_folder(paths, folder, recipe.format, tell_apart=True)
    return Batch(recipe, tuple(zip(paths, targets, strict=True)), folder, overwrite, is_recipe=True)


def command_batch(recipe: Recipe, inputs: Sequence[str], output: str, **options: Any) -> Batch:
    """The batch of one step, into a file or folder. An input folder is one image's planes."""
    named, paths = located(output), [path for each in inputs for path in expanded(each)]
    is_image = without_ending(named.name) != named.name
    is_folder = isinstance(named, Url) or not named.suffix or named.is_dir() or len(paths) > 1
    if is_folder and not is_image:
        targets = in_folder(paths, named, recipe.format)
    elif len(paths) > 1:
        raise ValueError(f"With several inputs, OUTPUT must be a folder, not {str(named)!r}.")
    else:
        targets = [named]
    return Batch(recipe, tuple(zip(paths, targets, strict=True)), named, **options)


def in_folder(
    inputs: Sequence[str], folder: Location, ending: str, *, tell_apart: bool = False
) -> list[Location]:
    """An output path for each input, of the same name. `tell_apart` keeps clashing extensions."""
    sources = [_resolved(each) for each in inputs]
    stems = Counter(without_ending(each.name).casefold() for each in sources)

    def stem_of(source: Location) -> str:
        stem = without_ending(source.name)
        return source.name.replace(".", "-") if tell_apart and stems[stem.casefold()] > 1 else stem

    targets = [folder / f"{stem_of(each)}.{ending}" for each in sources]
    names = Counter(target.name.casefold() for target in targets)  # as Windows and macOS see them
    for target in targets:
        if names[target.name.casefold()] > 1:
            raise ValueError(f"Two inputs would both be written to {str(target)!r}.")
        if _resolved(target) in sources:
            raise ValueError(f"{str(target)!r} would write over an input. Choose another folder.")
    return targets


def of_series(target: Location, number: int, name: str) -> Location:
    """The output path for a file's later series, beside that of its first."""
    stem, safe = without_ending(target.name), re.sub(r"[^\w.]+", "-", name).strip("-.")
    words = [stem, f"series{number}", "" if name == f"Series {number}" else safe[:_LONGEST_NAME]]
    return target.with_name("_".join(filter(None, words)) + target.name[len(stem) :])


def folded(name: str | Location) -> str:
    """A case-folded key for a path, which is the same for all spellings of one file."""
    return str(_resolved(name)).casefold()


def _resolved(name: str | Location) -> Location:
    return found if isinstance(found := located(name), Url) else Path(found).resolve()
