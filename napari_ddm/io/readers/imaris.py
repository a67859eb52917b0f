"""Imaris 5, which is HDF5."""

import contextlib
import importlib.util
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from napari_ddm.io.arrays.views import PlaneArray, PlaneReader
from napari_ddm.io.metadata import Channel, Index, Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import by_position, optional, squeezed, with_times
from napari_ddm.io.readers.formats import check_version
from napari_ddm.io.readers.vocabulary import channel_from, in_base_units, number, optics_from

_LZ4 = 32004  # HDF5's number for that filter


@dataclass(frozen=True, eq=False)
class ImarisArray(PlaneArray):
    """A level of an Imaris file, as TCZYX. Each time and channel is padded to whole chunks."""

    level: int
    linked: tuple[Path, ...]
    needs_plugin: bool

    @property
    def modules(self) -> tuple[str, ...]:
        return ("h5py", "hdf5plugin") if self.needs_plugin else ("h5py",)

    @property
    def files(self) -> list[Path]:
        return [self.path, *self.linked]

    @contextlib.contextmanager
    def _reader(self, window: Index) -> Iterator[PlaneReader]:
        def read(place: tuple[int, ...]) -> NDArray[Any] | None:
            volume = file.get(_group_name(self.level, *place) + "/Data")
            return None if volume is None else np.asarray(volume[window])

        if self.needs_plugin:
            importlib.import_module("hdf5plugin")
        with _opened(self.path) as file:
            yield read


def read_imaris(path: Path) -> list[Series]:
    warnings: list[str] = []
    with _opened(path) as file:
        check_version("Imaris's format", _tags(file).get("ImarisVersion"), "5")
        if _group_name(0, 0, 0) not in file:
            raise ValueError("it holds no Imaris image, or the files that it links to are missing")
        first = file["DataSet/ResolutionLevel 0"]
        outer = len(first), len(list(first["TimePoint 0"]))
        volumes = [file.get(_group_name(0, *place) + "/Data") for place in np.ndindex(outer)]
        present = np.reshape([each is not None for each in volumes], outer)
        if not present.any():
            raise ValueError("the files that it links to are missing")
        linked = {Path(each.file.filename) for each in volumes if each is not None} - {path}
        start = tuple(np.argwhere(present)[0].tolist())
        levels = []
        for level in itertools.count():
            if (group := file.get(_group_name(level, *start))) is None:
                break
            levels.append(_level(path, group, outer, level, tuple(sorted(linked))))
        image = OpenedImage(path, levels, Metadata.of("TCZYX"))
        with optional("metadata", warnings):
            image = _described(image, file["DataSetInfo"])
    image = image._with_warnings(*warnings)
    return by_position(image, "", present, finish=lambda each, _: squeezed(each))


def _opened(path: Path) -> Any:
    """Open an HDF5 file without a lock, which many shares lack, unless this process holds one."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")


def _group_name(level: int, time: int, channel: int) -> str:
    return f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"


def _level(
    path: Path, group: Any, outer: tuple[int, int], level: int, linked: tuple[Path, ...]
) -> ImarisArray:
    data, tags = group["Data"], _tags(group)
    shape = [int(tags.get(f"ImageSize{k}", n)) for k, n in zip("ZYX", data.shape, strict=True)]
    settings = data.id.get_create_plist()
    needs_plugin = _LZ4 in [settings.get_filter(n)[0] for n in range(settings.get_nfilters())]
    if needs_plugin and not importlib.util.find_spec("hdf5plugin"):
        raise ValueError("it is compressed with LZ4, for which run: pip install hdf5plugin")
    kind = (*outer, *shape), data.dtype, (1, 1, *(data.chunks or (1, 1, 1)))
    return ImarisArray(path, *kind, 2, level, linked, needs_plugin)


def _tags(group: Any) -> dict[str, str]:
    """An HDF5 group's attributes as strings. Imaris stores text as arrays of single letters."""
    attributes = {} if group is None else group.attrs
    raw = {key: np.asarray(value) for key, value in attributes.items()}
    return {
        key: value.tobytes().decode(errors="replace").strip("\0")
        if value.dtype.kind == "S"
        else str(value)
        for key, value in raw.items()
    }


def _described(image: OpenedImage, info: Any) -> OpenedImage:
    tags, lengths = _tags(info["Image"]), image._lengths
    steps, stage = {}, {}
    for axis, letter in enumerate("XYZ"):
        low, high = (
            in_base_units(number(tags.get(f"Ext{end}{axis}")), tags.get("Unit", "um"), letter)
            for end in ("Min", "Max")
        )
        if low is not None and high is not None:
            steps[letter], stage[letter] = abs(high - low) / lengths[letter], low
    channels = [_channel(_tags(info.get(f"Channel {n}")), tags) for n in range(lengths["C"])]
    stage = stage if any(stage.values()) else {}
    image = OpenedImage(image._path, image._levels, Metadata.of("TCZYX", steps, channels, stage))
    times = _tags(info.get("TimeInfo"))
    with contextlib.suppress(KeyError, ValueError):
        stamps = [datetime.fromisoformat(times[f"TimePoint{n + 1}"]) for n in range(lengths["T"])]
        return with_times(image, [(stamp - stamps[0]).total_seconds() for stamp in stamps])
    return image


def _channel(own: dict[str, str], shared: dict[str, str]) -> Channel:
    tags = shared | own

    def first_number(key: str) -> str | None:
        return next(iter(tags.get(key, "").split()), None)  # a unit may follow

    optics = optics_from(
        tags.get("MicroscopeMode"),
        tags.get("NumericalAperture"),
        index=tags.get("RefractionIndexImmersion"),
        emission=first_number("LSMEmissionWavelength"),
        excitation=first_number("LSMExcitationWavelength"),
    )
    colour = [255 * float(each) for each in own.get("Color", "").split()] or None
    name = None if "not specified" in own.get("Name", "") else own.get("Name")
    return channel_from(name, colour, optics)
