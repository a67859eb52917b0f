"""Any other format, through the plugins of bioio that the user has installed."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bioio import BioImage
from bioio_base.exceptions import UnsupportedFileFormatError
from numpy.typing import NDArray

from napari_ddm.io.arrays.files import FileArray
from napari_ddm.io.arrays.parsed import ParsedFiles
from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import optional, squeezed
from napari_ddm.io.readers.vocabulary import channel_from


@dataclass(frozen=True, eq=False)
class BioioArray(FileArray):
    """A scene that a plugin of bioio reads."""

    scenes: ParsedFiles

    @property
    def modules(self) -> tuple[str, ...]:
        return ("bioio",)

    def _read(self, index: Any) -> NDArray[Any]:
        with self.scenes.borrowed() as scene:
            return np.asarray(scene.dask_data[index].compute(scheduler="synchronous"))


def read_by_bioio(path: Path) -> list[Series] | None:
    """A file's scenes, or None if no plugin reads it."""
    try:
        names = BioImage(path).scenes
    except UnsupportedFileFormatError:
        return None
    return [
        Series(name if names[1:] else None, partial(_image, path, number))
        for number, name in enumerate(names)
    ]


def _scene(number: int, path: Path) -> Any:
    image = BioImage(path)
    image.set_scene(number)
    return image


def _image(path: Path, number: int) -> OpenedImage:
    scene, warnings = _scene(number, path), list[str]()
    data, axes = scene.dask_data, scene.dims.order
    scenes = ParsedFiles(path, partial(_scene, number), scene)
    array = BioioArray(path, data.shape, data.dtype, data.chunksize, scenes)
    metadata = Metadata.of(axes)
    with optional("metadata", warnings):
        steps = scene.physical_pixel_sizes._asdict()
        interval = scene.time_interval
        steps["T"] = interval.total_seconds() if hasattr(interval, "total_seconds") else interval
        names = (None if str(n).startswith("Channel:") else n for n in scene.channel_names)
        metadata = Metadata.of(axes, steps, list(map(channel_from, names)))
    plugin = type(scene.reader).__module__.partition(".")[0].replace("_", "-")
    image = squeezed(OpenedImage(path, [array], metadata))
    told = f"is read by {plugin}, as {image.axes}. That gives no optics; check its voxel size"
    return image._with_warnings(told, *warnings)
