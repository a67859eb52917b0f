"""Nikon's ND2."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import POSITION, completed
from napari_ddm.io.arrays.parsed import ParsedFiles
from napari_ddm.io.arrays.views import PlaneArray, PlaneReader, indexed
from napari_ddm.io.metadata import STACK_DIRECTIONS, Channel, Index, Metadata
from napari_ddm.io.opened import OpenedImage, Series
from napari_ddm.io.readers.arranging import by_position, in_order, optional, with_times
from napari_ddm.io.readers.formats import check_version
from napari_ddm.io.readers.vocabulary import channel_from, optics_from

_LETTERS = {**{letter: letter for letter in "TCZYXS"}, "P": POSITION}
_MOST_STAMPS = 50  # that are read for a time step
_MOST_MAPPED = 2**24  # bytes
_WIDEST_STOKES_SHIFT = 100  # nm. The band of the next bluer dye lies further from the emission
_SPINNING_DISK = (
    "calls a channel widefield, but lists a spinning disk as open and confocal for it, so it is "
    "taken to be confocal; if that is wrong, give the kind of PSF"
)


@dataclass(frozen=True, eq=False)
class Nd2Frames(PlaneArray):
    """The frames of an ND2 in the order in which they were taken, each with all its channels."""

    pool: ParsedFiles

    @property
    def modules(self) -> tuple[str, ...]:
        return ("nd2",)

    @contextlib.contextmanager
    def _reader(self, window: Index) -> Iterator[PlaneReader]:
        def read(place: tuple[int, ...]) -> Any:
            if next(reads) % frames_mapped == 0:  # pages that stay mapped count as used memory
                file.close()
                file.open()
            return file.read_frame(place[0]).reshape(self.shape[1:])[window]

        frame_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        reads, frames_mapped = itertools.count(1), max(_MOST_MAPPED // frame_bytes, 1)
        with self.pool.borrowed() as file, file:
            yield read


def read_nd2(path: Path) -> list[Series]:
    warnings: list[str] = []
    pool = ParsedFiles(path, nd2.ND2File)
    with _as_damage(), pool.borrowed() as file, file:
        version = ".".join(map(str, file.version))
    check_version("ND2", version, "3")
    with _as_damage(), pool.borrowed() as file, file:
        sizes, stored, dtype = dict(file.sizes), file.attributes, file.dtype
        is_bgr = "S" in sizes and not file.is_legacy
        is_mapped = stored.compressionType != "lossless" and not file.is_legacy
        # nd2 gives zeros for a frame that was dropped, and has no public way to tell.
        offsets = getattr(file._rdr, "_frame_offsets", None)
        steps, channels, names = dict[str, Any](), list[Channel](), list[str | None]()
        with optional("metadata", warnings):
            steps, names = _steps(file), _position_names(file)
            channels = _channels(file, warnings)
    if stored.compressionType == "lossy" and not file.is_legacy:  # nd2 would read it as pixels
        raise NotImplementedError("lossy compression")
    frame = tuple(n for letter, n in sizes.items() if letter in "CYXS")
    loops = {letter: n for letter, n in sizes.items() if letter not in "CYXS"}
    if (count := stored.sequenceCount) > (planned := math.prod(loops.values())):
        loops = {"unnamed": -(-count // planned), **loops}
        warnings.append(
            f"has {count} frames, but names the axes of {planned}. The rest are along Q"
        )
    chunks = (1,) * len(frame) if is_mapped else frame
    frames = Nd2Frames(path, (count, *frame), dtype, (1, *chunks), 1, pool)
    array, present = in_order(frames, (*loops.values(),), len(frame))
    if offsets is not None:
        present &= np.isin(np.arange(present.size), list(offsets)).reshape(present.shape)
    array = indexed(array, np.s_[..., 2::-1]) if is_bgr else array
    axes = completed([_LETTERS.get(letter, "Q") for letter in loops | sizes])
    image = OpenedImage(path, [array], Metadata.of(axes, steps, channels))._with_warnings(*warnings)
    numbers = np.where(present, np.arange(present.size).reshape(present.shape), -1)
    finish = partial(_with_frame_tags, pool, numbers, axes)
    return by_position(
        image, POSITION, present, lambda n: [*names, None][min(n, len(names))], finish
    )


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    """A context in which nd2's ValueError counts as damage, and not as a refusal of ours."""
    try:
        yield
    except ValueError as error:
        raise OSError(str(error)) from error


def _steps(file: Any) -> dict[str, float | None]:
    volume = file.metadata.channels[0].volume
    known = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return {letter: step for letter, step, is_calibrated in known if is_calibrated}


def _position_names(file: Any) -> list[str | None]:
    loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    return [point.name for loop in loops[:1] for point in loop.parameters.points]


def _channels(file: Any, warnings: list[str]) -> list[Channel]:
    channels, text = [], file.text_info.get("description", "")
    # The text has a part for each channel, with the state of the microscope's devices.
    parts = re.split(r"^ *Name: ", text, flags=re.MULTILINE)[1:]
    parts = (
        parts if len(parts) == len(file.metadata.channels) else [""] * len(file.metadata.channels)
    )
    for each, devices in zip(file.metadata.channels, parts, strict=True):
        lens, flags = each.microscope, each.microscope.modalityFlags
        # nd2 makes up wavelengths for a colour camera.
        emission = None if "S" in file.sizes else each.channel.emissionLambdaNm
        is_special = {"TIRF", "SIM", "iSIM"} & set(flags)
        is_widefield = {"fluorescence", "camera"} <= set(flags) and not is_special
        optics = optics_from(
            " ".join([*flags, "widefield" if is_widefield else ""]),
            lens.objectiveNumericalAperture,
            index=lens.immersionRefractiveIndex,
            immersion=lens.objectiveName,
            emission=emission,
            excitation=_excitation(devices, flags, each.channel.excitationLambdaNm, emission),
            pinhole_diameter=lens.pinholeDiameterUm,
        )
        if optics.microscope == "widefield" and _has_spinning_disk(devices):
            optics = replace(optics, microscope="confocal", technique="SpinningDiskConfocal")
            if _SPINNING_DISK not in warnings:
                warnings.append(_SPINNING_DISK)
        optics = replace(optics, direction=_direction(file, text))
        channels.append(channel_from(each.channel.name, each.channel.color[:3], optics))
    return channels


def _excitation(
    devices: str, flags: list[str], stated: float | None, emission: float | None
) -> float | None:
    """A channel's excitation in nm: the laser that was on, or else nd2's value if it is likely.

    nd2 gives a filter's first band, whichever was used.
    """
    lasers = list(map(float, re.findall(r"ExW:(\d+);[^\n]*; On\b", devices)))
    if len(lasers) == 1:
        return lasers[0]
    if lasers:
        return max((each for each in lasers if each < (emission or 0)), default=None)
    if "multiPhoton" in flags:
        return stated
    is_likely = stated and emission and 0 < emission - stated < _WIDEST_STOKES_SHIFT
    return stated if is_likely else None


def _has_spinning_disk(devices: str) -> bool:
    """Whether a channel's light went through a Yokogawa disk, by the text on its devices."""
    return bool(
        re.search(r"CSU[^\n]*Observation Mode: Confocal", devices)
        and "Shutter(CSU): Open" in devices
    )


def _direction(file: Any, text: str) -> str | None:
    """The way in which a stack goes. Only on an inverted Ti is the coverslip surely below."""
    loops = [loop.parameters for loop in file.experiment if loop.type == "ZStackLoop"]
    if not (loops and re.search(r"\b(Nikon|Microscope:) Ti2?\b", text)):
        return None
    into_sample, towards_coverslip = STACK_DIRECTIONS
    return into_sample if loops[0].bottomToTop else towards_coverslip


def _with_frame_tags(
    pool: ParsedFiles, numbers: NDArray[Any], axes: str, image: OpenedImage, position: int
) -> OpenedImage:
    """Add the stage position and time step. `numbers` holds frame numbers, -1 where missing."""
    own: dict[str, Any] = {POSITION: position, "T": slice(_MOST_STAMPS)}
    firsts = np.ravel(numbers[tuple(own.get(letter, 0) for letter in axes[: numbers.ndim])])
    warnings: list[str] = []
    with optional("frame metadata", warnings), pool.borrowed() as file, file:
        if not file.is_legacy:
            frames: list[Any] = [file.frame_metadata(int(n)) for n in firsts[firsts >= 0]]
            tags = [frame.channels[0] for frame in frames]
            stage = dict(zip("XYZ", tags[0].position.stagePositionUm, strict=True))
            image = image._described(stage=stage)
            image = with_times(image, [each.time.relativeTimeMs / 1000 for each in tags])
    return image._with_warnings(*warnings)
