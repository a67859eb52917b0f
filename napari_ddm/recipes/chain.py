"""One image's way through a recipe. Each step's result is a file, so the chain can be resumed."""

import shutil
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.backends.monitor import RunMonitor
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.opening import ImageFile
from napari_ddm.io.output import is_whole, work_path_for
from napari_ddm.io.readers.formats import without_ending
from napari_ddm.io.remote import Location
from napari_ddm.recipes.recipe import Recipe, RecipeStep, settings_of
from napari_ddm.recipes.step_request import request_for
from napari_ddm.solver.driver.loop import rounds
from napari_ddm.typed import voxel_size


@dataclass(frozen=True)
class Chain:
    """An image, the steps that it is to go through, and the name of the last image among them."""

    image: OpenedImage
    steps: tuple[RecipeStep, ...]
    target: Location
    overwrite: bool

    @property
    def outputs(self) -> list[Location]:
        """One for each step. Only the last image, and any labels after it, are kept."""
        stem, has_labels = without_ending(self.target.name), self.steps[-1].kind._result_kind.labels
        labels = self.target.with_name(f"{stem}-labels{self.target.name[len(stem) :]}")
        images = len(self.steps) - has_labels
        between: list[Location] = [self._folder / f"{n}.ome.zarr" for n in range(images - 1)]
        return between + [self.target] * bool(images) + [labels] * has_labels

    def links(self, count: int | None = None) -> list[dict[str, Any]] | None:
        """From the notes of the output of so many steps, if these steps made it of this image."""
        steps = self.steps[:count]
        if not is_whole(output := self.outputs[len(steps) - 1]):
            return None
        links = ImageFile(output).open()._notes.get("chain", [])[-len(steps) :]
        is_own = len(links) == len(steps) and all(map(RecipeStep.made, steps, links))
        return links if is_own and links[0].get("input") == _fingerprint(self.image) else None

    def run(
        self, place: dict[str, Any], monitor: RunMonitor, begin: Callable[[int], object]
    ) -> None:
        """`begin` is told the number of each step that has to be taken."""
        done = next((n for n in range(len(self.steps), 0, -1) if self.links(n)), 0)
        for output in self.outputs[done:]:
            if output.parent != self._folder and not self.overwrite and is_whole(output):
                raise ValueError(
                    f"{output.name!r} exists, and is not this recipe's result for this file. "
                    "Choose another folder, or allow replacing it."
                )
        for number in range(done, len(self.steps)):
            begin(number)
            image = self._reopened(self.outputs[number - 1]) if number else self.image
            step, flags = self.steps[number], self.steps[number].flags()
            flags.overwrite, flags.region = True, _channel_region(image, flags.channel)
            request = request_for(flags, image, self.outputs[number], place, id, monitor.notify)
            link = {"given": step.values} | ({} if number else {"input": _fingerprint(image)})
            deque(rounds(replace(request, link=request.link | link), monitor), 0)
        shutil.rmtree(self._folder, ignore_errors=True)

    def _reopened(self, output: Location) -> OpenedImage:
        """Without any axis that its format has added, as to a scan along x and z."""
        image = ImageFile(output).open()
        added = (n == 1 and k not in (self.image.axes or "") for k, n in image._lengths.items())
        return image._part(tuple(0 if each else slice(None) for each in added))

    @property
    def _folder(self) -> Path:
        beside = work_path_for(self.target)
        return beside.with_name(f".{beside.name}.steps")


def completed(image: OpenedImage, recipe: Recipe) -> OpenedImage:
    """With the recipe's axes and voxel size, where the file states none or the wrong ones."""
    metadata = image._metadata
    if recipe.axes and recipe.axes != image.axes:
        is_open = image._guess or image.axes in (None, recipe.wrong_axes)
        if is_open and len(recipe.axes) == len(image._shape):
            metadata, image = metadata.with_axes(recipe.axes), replace(image, _guess=None)
        else:
            image = image._noting(f"keeps its own axes, {image.axes}, not the recipe's")
    if recipe.voxel:
        space = {axis: name for axis, name in enumerate(metadata.axes or "") if name in SPACE}
        steps, own = voxel_size(recipe.voxel, "".join(space.values())), metadata.spacing
        if own and not _is_near(own, recipe.wrong_voxel):
            if not _is_near(own, steps):
                image = image._noting(f"keeps its own voxel size, {own}, not the recipe's")
        elif len(steps) != len(space):
            raise ValueError(f"The recipe's voxel does not suit the axes {metadata.axes}.")
        else:
            stated = (
                {} if own else {n: step for n in space if (step := metadata.calibration.steps[n])}
            )
            metadata = metadata.with_steps(dict(zip(space, steps, strict=True)) | stated)
    return replace(image, _metadata=metadata)


def _is_near(one: tuple[float, ...], other: tuple[float, ...] | None) -> bool:
    return other is not None and len(one) == len(other) and np.allclose(one, other, 1e-4, 0)


def holding(steps: tuple[RecipeStep, ...], links: list[dict[str, Any]]) -> tuple[RecipeStep, ...]:
    """With the values that were chosen for another image."""
    held = []
    for step, link in zip(steps, links, strict=True):
        plain = {k for k, each in settings_of(step.kind).items() if each.kind != "file"}
        used = {k: _as_tuples(v) for k, v in link["used"].items() if k in plain and v is not None}
        held.append(replace(step, values=step.values | used))
    return tuple(held)


def channel_number(image: OpenedImage, channel: str) -> int:
    """From its name, or its number from 1."""
    names = [(each.name or "").casefold() for each in image.channels]
    if names.count(channel.casefold()) == 1:
        return names.index(channel.casefold())
    if channel.isdecimal() and 1 <= int(channel) <= len(names):
        return int(channel) - 1
    listed = ", ".join(repr(each.name or n) for n, each in enumerate(image.channels, 1))
    raise ValueError(f"The recipe asks for the channel {channel!r}, but the image has {listed}.")


def _channel_region(image: OpenedImage, channel: str | None) -> tuple[slice, ...] | None:
    if channel is None:
        return None
    own = slice(number := channel_number(image, channel), number + 1)
    return tuple(own if name == "C" else slice(None) for name in image.axes or "")


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _fingerprint(image: OpenedImage) -> str:
    """Enough to tell another image of the same name, from its shape and its middle row."""
    row = np.asarray(image._levels[0][*(length // 2 for length in image._shape[:-1])])
    return f"{zlib.crc32(repr((image._shape, image.spacing)).encode() + row.tobytes()):08x}"
