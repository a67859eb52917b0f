"""What a recipe's outputs are made from, as keys, and whether files at their places are those."""

import contextlib
import json
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.io.editions import Edition, Stamps, digest_of, edition_of_pixels
from napari_ddm.io.notes import as_notes
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.opening import ImageFile, open_auxiliary
from napari_ddm.io.remote.addresses import Location
from napari_ddm.io.source import Source
from napari_ddm.workflows.recipe import Recipe
from napari_ddm.workflows.step import Step

_AUXILIARY_EDITIONS: dict[str, Edition] = {}  # so that a folder run reads its beads once


def step_keys(
    image: OpenedImage, pixels: Edition, steps: Sequence[Step], check: Callable[[], None]
) -> list[str]:
    """For each step, a digest of the image and of all the steps up to it, with their files."""
    keys = [_image_key(image, pixels)]
    for step in steps:
        files = {name: _auxiliary_key(path, check) for name, path in step.files.items()}
        keys.append(digest_of(keys[-1], step.kind.__name__, _canonical(step.given | files)))
    return keys[1:]


def recipe_key(recipe: Recipe) -> str:
    """A digest of what a recipe says, which tells one run's results from another's."""
    steps = [(step.kind.__name__, step.given | dict.fromkeys(step.files)) for step in recipe.steps]
    others = "steps", "format", "in_micrometres"
    heading = {k: v for k, v in vars(recipe).items() if v and k not in others}
    return digest_of(_canonical([steps, heading]))


def files_read(image: OpenedImage, steps: Sequence[Step]) -> list[Any]:
    """The files of an image, and those of any masks, PSFs and beads that the steps name."""
    others = (_auxiliary(path) for step in steps for path in step.files.values())
    return [path for each in (image, *others) for path in Source(each).paths()]


def _image_key(image: OpenedImage, pixels: Edition) -> str:
    described = as_notes(image._metadata), image._shape, image._levels[0].dtype.name
    return digest_of(pixels.digest, _canonical(described))


def _auxiliary(path: str) -> OpenedImage:
    return open_auxiliary(path, lambda _: None)


def _auxiliary_key(path: str, check: Callable[[], None]) -> str:
    image = _auxiliary(path)
    pixels = edition_of_pixels(Source(image), _AUXILIARY_EDITIONS.get(path), check)
    _AUXILIARY_EDITIONS[path] = pixels
    return _image_key(image, pixels)


def _canonical(value: object) -> str:
    """JSON that depends neither on the order of keys, nor on whether 2 was written as 2.0."""
    plain = json.loads(json.dumps(value, default=float), parse_int=float)
    return json.dumps(plain, sort_keys=True)


def history_of(output: Location) -> list[dict[str, Any]]:
    """The processing history in a file's notes; empty if it has none, or does not open."""
    with contextlib.suppress(ValueError):
        return list(ImageFile(output).open()._notes.get("chain", []))
    return []


def is_released_result(output: Location, image: OpenedImage, steps: Sequence[Step]) -> bool:
    """Whether a version without records made a file from this image, as far as can be told.

    Those versions noted only the settings, and a checksum of one row. So the files that were read
    must also be older than the output.
    """
    links = history_of(output)[-len(steps) :]
    if len(links) < len(steps) or not all(map(Step.has_made, steps, links)):
        return False
    row = np.asarray(image._levels[0][*(length // 2 for length in image._shape[:-1])])
    checksum = zlib.crc32(repr((image._shape, image.spacing)).encode() + row.tobytes())
    if links[0].get("input") != f"{checksum:08x}":
        return False
    return not isinstance(output, Path) or (
        Stamps.of(files_read(image, steps)).newest <= Stamps.of([output]).newest
    )
