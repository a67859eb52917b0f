"""PSFs from the optics that an image's file states, as the user completes or corrects them."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.psf import optical_models
from napari_ddm.psf.lens import Array
from napari_ddm.psf.optics import (
    DIRECTIONS,
    MICROSCOPES,
    TOWARDS_COVERSLIP,
    Spelling,
    is_lopsided,
    missing,
)
from napari_ddm.psf.specifications import PsfGrid, Warn
from napari_ddm.solver.request.axes import Axes

_PINHOLE_ASSUMED = (
    "The file does not state the pinhole in Airy units, so 1 is assumed. If that is wrong, give "
    "the pinhole."
)
_DIRECTION_ASSUMED = (
    "The stack is taken to go into the sample, from a first plane nearest the coverslip. If that "
    "is wrong, the result is worse than without a depth: give the direction, or fit the PSF."
)


@dataclass(frozen=True)
class StatedPsf:
    """The PSFs of some channels, whose optics are complete. See `validate_optics`."""

    channels: tuple[Channel, ...]
    warnings: tuple[str, ...] = ()  # of what was assumed or overruled

    @property
    def used(self) -> list[Optics]:
        """The optics from which each channel's PSF is computed."""
        return [channel.optics for channel in self.channels]

    @property
    def messages(self) -> list[str]:
        """What the user is to be told of these PSFs, apart from warnings."""
        is_guessed = any(is_lopsided(each) and each.direction is None for each in self.used)
        return [_DIRECTION_ASSUMED] if is_guessed else []

    def make(self, grid: PsfGrid, warn: Warn) -> list[Array]:
        found, warnings = [], list(self.warnings)
        for channel, optics in zip(self.channels, self.used, strict=True):
            if _is_transmitted(channel):
                name = channel.name or "A channel"
                warnings.append(f"{name} is transmitted light, so it is not deconvolved.")
                found.append(np.ones((1,) * len(grid.space)))
                continue
            function, arguments, options = call_for(optics, grid)
            with optical_models.warnings_to(warnings.append):
                psf = function(*arguments, **options)
            psf = psf[::-1] if _is_reversed(optics, grid) else psf
            found.append((psf.sum(1) if grid.is_section else psf).transpose(axis_order(grid)))
        for warning in dict.fromkeys(warnings):
            warn(warning)
        return found

    def python(self, grid: PsfGrid) -> list[str]:
        unblurred = f"np.ones({(1,) * len(grid.space)})"
        return [
            unblurred if _is_transmitted(c) else _code_for(c.optics, grid) for c in self.channels
        ]


def call_for(
    optics: Optics, grid: PsfGrid
) -> tuple[Callable[..., Array], tuple[Any, ...], dict[str, Any]]:
    """The function that computes one channel's PSF, with its arguments and its keywords."""
    assert grid.spacing
    if (optics.sample_index is None) != (optics.depth is None):
        raise ValueError("Give both the sample's refractive index and the depth, or neither.")
    steps = tuple(grid.spacing[grid.space.index(name)] for name in SPACE if name in grid.space)
    if grid.is_section:
        steps += steps[-1:]
    calls: dict[str | None, tuple[Callable[..., Array], dict[str, Any]]] = {
        "widefield": (optical_models.widefield, {"planes": grid.planes}),
        "light-sheet": (optical_models.widefield, {"sheet": optics.sheet}),
        "confocal": (optical_models.confocal, {"pinhole": optics.pinhole}),
        "two-photon": (optical_models.confocal, {"pinhole": None, "photons": 2}),
    }
    function, options = calls[optics.microscope]
    if optics.sample_index is not None:
        options |= {"sample_index": optics.sample_index, "depth": optics.depth}
    if optics.aberration and optics.microscope == "widefield":
        options["aberration"] = optics.aberration
    emission = _checked_wavelength("Emission", optics.wavelength or 0)
    if optics.excitation and function is optical_models.confocal:
        options["excitation"] = _checked_wavelength("Excitation", optics.excitation)
    return function, (optics.numerical_aperture, emission, optics.refractive_index, steps), options


def _checked_wavelength(name: str, micrometres: float) -> float:
    """A wavelength in µm, rounded so that a file's and a typed one give the very same PSF."""
    if not 100 <= (nanometres := round(1000 * micrometres, 6)) <= 3000:
        raise ValueError(f"{name} is {nanometres:g}, but is in nm: green light is 520.")
    return nanometres / 1000


def axis_order(grid: PsfGrid) -> list[int]:
    """The transposition that turns (z,) y, x into the image's order of axes."""
    return [[name for name in SPACE if name in grid.space].index(name) for name in grid.space]


def _code_for(optics: Optics, grid: PsfGrid) -> str:
    """The Python expression that gives one channel's PSF."""
    function, arguments, options = call_for(optics, grid)
    words = [*map(repr, arguments), *(f"{name}={value}" for name, value in options.items())]
    code = f"ddm.psf.{function.__name__}({', '.join(words)})"
    if _is_reversed(optics, grid):
        code += "[::-1]"
    if grid.is_section:
        code += ".sum(1)"
    if (order := axis_order(grid)) != sorted(order):
        code += f".transpose({order})"
    return code


def solved_channels(metadata: Metadata, axes: Axes) -> list[Channel]:
    """An image's channels as a model counts them: each colour of a channel is one."""
    stated = metadata.channels or (Channel(),)
    return [channel for channel in stated for _ in range(axes.channels // len(stated))]


def overridden(
    channels: Sequence[Channel],
    overrides: Mapping[str, Any],
    spelling: Spelling,
    solved: Sequence[int] | None = None,
) -> list[Channel]:
    """The channels numbered in `solved`, or all, with these optics in place of their own."""
    found, solved = list(channels), range(len(channels)) if solved is None else solved
    for name, given in overrides.items():
        values = list(given) if np.ndim(given) else [given]
        if (meant := _channels_meant(channels, solved, name, len(values))) is None:
            raise ValueError(
                f"{spelling.of(name)} has {len(values)} values, but the image has {len(found)} "
                "channel(s). Give one for all, or one for each channel."
            )
        for number, value in zip(meant, itertools.cycle(values)):
            if value is not None:
                optics = replace(found[number].optics, **{name: value})
                found[number] = replace(found[number], optics=optics)
    return [found[number] for number in solved]


def _channels_meant(
    channels: Sequence[Channel], solved: Sequence[int], name: str, count: int
) -> Sequence[int] | None:
    """The channels to which `count` values of one of the optics go; None if that is unclear.

    Wavelengths that are too few for all channels go to those whose file states none.
    """
    if count == len(channels):
        return range(count)
    fluorescent = [n for n in solved if not _is_transmitted(channels[n])] or solved
    lacking = [n for n in fluorescent if getattr(channels[n].optics, name) is None]
    if name in ("wavelength", "excitation") and lacking and count in (1, len(lacking)):
        return lacking
    return (
        fluorescent if count in (1, len(fluorescent)) else solved if count == len(solved) else None
    )


def validate_optics(channels: Sequence[Channel], grid: PsfGrid, spelling: Spelling) -> StatedPsf:
    """Refuse optics that lack anything, naming all of it. Only a confocal's pinhole is assumed."""
    if all(map(_is_transmitted, channels)):
        raise ValueError(
            "The image is of transmitted light, which no PSF from the optics describes. If it is "
            f"fluorescence, give {spelling.of('microscope')}."
        )
    lacking: dict[str, list[str]] = {"spacing": []} if grid.spacing is None else {}
    found = []
    for number, channel in enumerate(channels):
        optics, title = channel.optics, channel.name or str(number)
        if optics.microscope not in (None, "transmitted", *MICROSCOPES):
            raise ValueError(
                f"{spelling.of('microscope')} must be {', '.join(MICROSCOPES)} or transmitted, not "
                f"{optics.microscope!r}."
            )
        if optics.direction not in (None, *DIRECTIONS):
            either = " or ".join(DIRECTIONS)
            raise ValueError(f"{spelling.of('direction')} is {either}, not {optics.direction!r}.")
        for name in missing(optics):
            lacking.setdefault(name, []).append(repr(title))
        if optics.microscope == "confocal" and optics.pinhole is None:
            optics = replace(optics, pinhole=1.0)
        found.append(replace(channel, optics=optics))
    if lacking:
        words = [
            f"{spelling.of(name)} (of channel {', '.join(own)})"
            if 0 < len(own) < len(channels)
            else spelling.of(name)
            for name, own in lacking.items()
        ]
        text = f"The PSF needs {' and '.join(words)}, which the file does not state."
        raise ValueError(text if grid.spacing else f"The image has no voxel size. {text}")
    return StatedPsf(tuple(found), () if found == list(channels) else (_PINHOLE_ASSUMED,))


def with_optics(metadata: Metadata, used: Sequence[Optics], shape: Sequence[int]) -> Metadata:
    """An image's metadata with the optics that a run uses, for all channels or for each."""
    count = dict(zip(metadata.axes or "", shape, strict=False)).get("C", 1)
    if len(set(used)) > 1 and len(used) != count:  # the colours of one channel differ
        return metadata
    channels = metadata.channels or (Channel(),) * count
    pairs = zip(channels, itertools.cycle(used))
    changed = (replace(c, optics=replace(c.optics, **new.known())) for c, new in pairs)
    return replace(metadata, channels=tuple(changed))


def _is_reversed(optics: Optics, grid: PsfGrid) -> bool:
    """Whether a PSF has to be turned over, for a stack that goes towards the coverslip."""
    return optics.direction == TOWARDS_COVERSLIP and is_lopsided(optics) and "Z" in grid.space


def _is_transmitted(channel: Channel) -> bool:
    return channel.optics.microscope == "transmitted"
