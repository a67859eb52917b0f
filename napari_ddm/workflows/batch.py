"""Batches of a recipe or a model's command: their input images, and their outputs' names."""

import itertools
import os
import posixpath
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from napari_ddm.io.readers.file_sets import expanded
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote.addresses import Location, Url, full_name, located
from napari_ddm.workflows.inputs import Input, find_inputs, folded, resolved
from napari_ddm.workflows.recipe import Recipe

_LONGEST_NAME = 40  # of a series, within an output's name


@dataclass(frozen=True)
class Batch:
    """A recipe, and each input with its first series's output path. Further series go beside that.

    A model's command is a one-step recipe. With `is_recipe`, each image gets a `RecipeChain`.
    """

    recipe: Recipe
    files: tuple[Input, ...]
    output: Location  # as it was named: a folder, or the one file
    overwrite: bool = False
    is_recipe: bool = False
    series: str | None = None  # the only one to take from each file, by its number or its name
    skip_existing: bool = False  # whether any whole output counts as finished


def recipe_batch(
    recipe: Recipe, inputs: Sequence[str], output: str, *, overwrite: bool, subfolders: bool = False
) -> Batch:
    """The batch of a recipe, which writes into a folder. An input folder means its images."""
    folder = located(full_name(output))
    if without_ending(folder.name) != folder.name:
        raise ValueError(f"The results go to a folder, not to the image {folder.name!r}.")
    files = find_inputs(inputs, folder, recipe.files, subfolders=subfolders)
    if folded(folder) in {folded(located(str(each.source)).parent) for each in files}:
        raise ValueError("The results need a folder of their own, apart from the images.")
    places = [(_root_of(each), _stem_key(each)) for each in files if not each.why_left_out]
    if len(set(places)) > len(stems := Counter(stem for _, stem in places)):
        files = _with_folder_names(files)
        stems = Counter(_stem_key(each) for each in files if not each.why_left_out)

    def with_target(file: Input) -> Input:
        inside, _, name = _result_name(file).rpartition("/")
        stem = name.replace(".", "-") if stems[_stem_key(file)] > 1 else without_ending(name)
        return file._replace(target=folder / f"{inside}/{stem}.{recipe.format}".lstrip("/"))

    files = [each if each.why_left_out else with_target(each) for each in files]
    _check_targets(files)
    return Batch(recipe, tuple(files), folder, overwrite, is_recipe=True)


def command_batch(recipe: Recipe, inputs: Sequence[str], output: str, **options: Any) -> Batch:
    """The batch of one step, into a file or folder. An input folder is one image's planes."""
    named, paths = located(output), [path for each in inputs for path in expanded(each)]
    is_image = without_ending(named.name) != named.name
    is_folder = isinstance(named, Url) or not named.suffix or named.is_dir() or len(paths) > 1
    if is_folder and not is_image:
        stems = (without_ending(resolved(each).name) for each in paths)
        targets = [named / f"{stem}.{recipe.format}" for stem in stems]
        _check_targets(files := list(map(Input, paths, paths, targets)))
    elif len(paths) > 1:
        raise ValueError(f"With several inputs, OUTPUT must be a folder, not {str(named)!r}.")
    else:
        files = [Input(paths[0], paths[0], named)]
    return Batch(recipe, tuple(files), named, **options)


def _result_name(file: Input) -> str:
    """The name from which a file's results get theirs. For a link, it is that of its target."""
    return posixpath.join(posixpath.dirname(file.name), resolved(str(file.source)).name)


def _stem_key(file: Input) -> str:
    """What two files share if their outputs would be one file on Windows or macOS."""
    return without_ending(_result_name(file)).casefold()


def _root_of(file: Input) -> str:
    """The folder from which a file's name counts."""
    return full_name(str(file.source)).replace(os.sep, "/").removesuffix(file.name)


def _with_folder_names(files: list[Input]) -> list[Input]:
    """Put each file's folders before its name, from where the folders of the inputs part."""
    folders = [PurePosixPath(posixpath.normpath(_root_of(each).replace(":", ""))) for each in files]
    levels = zip(*(each.parts for each in folders), strict=False)
    common = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
    names = ("/".join(each.parts[common:]).lstrip("/") for each in folders)
    pairs = zip(files, names, strict=True)
    return [file._replace(name=f"{name}/{file.name}".lstrip("/")) for file, name in pairs]


def _check_targets(files: Sequence[Input]) -> None:
    """Refuse outputs that would replace each other or an input."""
    sources, taken = {resolved(str(each.source)) for each in files}, dict[str, Input]()
    for file in files:
        if file.target is None:
            continue
        target = repr(str(file.target))
        if (other := taken.setdefault(str(file.target).casefold(), file)) is not file:
            raise ValueError(
                f"{other.source!r} and {file.source!r} would both be written to {target}."
            )
        if resolved(file.target) in sources:
            raise ValueError(f"{target} would write over an input. Choose another folder.")


def of_series(target: Location, number: int, name: str) -> Location:
    """The output path for a file's later series, beside that of its first."""
    stem, safe = without_ending(target.name), re.sub(r"[^\w.]+", "-", name).strip("-.")
    words = [stem, f"series{number}", "" if name == f"Series {number}" else safe[:_LONGEST_NAME]]
    return target.with_name("_".join(filter(None, words)) + target.name[len(stem) :])
