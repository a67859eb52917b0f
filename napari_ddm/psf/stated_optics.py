"""PSFs from the optics that an image's file states, as the user completes or corrects them."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.backends.monitor import warn_caller
from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.psf import optical_models
from napari_ddm.psf.lens import Array
from napari_ddm.psf.optics import MICROSCOPES, OPTICS, Spelling, missing
from napari_ddm.psf.specifications import PsfGrid, Warn
from napari_ddm.solver.request.axes import Axes

_LONGEST_WAVELENGTH = 3.0  # µm
_PINHOLE_ASSUMED = (
    "The file does not state the pinhole in Airy units, so 1 is assumed. If that is wrong, give "
    "the pinhole."
)


def for_image(image: OpenedImage, **overrides: Any) -> list[Array]:
    """The PSF of each channel, from the optics and the voxel size that the image's file states.

    Parameters
    ----------
    image
        From `open_image`. Its `optics` show what the file states.
    **overrides
        Whatever the file lacks or has wrong, for all channels or as a list for each: `microscope`
        (``"widefield"``, ``"confocal"``, ``"two-photon"`` or ``"light-sheet"``),
        `numerical_aperture`, `wavelength`, `refractive_index`, `excitation`, `pinhole`, `sheet`,
        `sample_index` and `depth`, as in `widefield` and `confocal`, with lengths in µm. Also
        `spacing`, for the whole image.

    Returns
    -------
    list of ndarray
        What a model's `psf` wants. A channel of transmitted light gets one that does not blur, and
        an xz scan one that is summed along y.

    Raises
    ------
    ValueError
        If something is neither stated nor given. The message names all that is missing.

    Examples
    --------
    >>> import napari_ddm as ddm
    >>> lacking = {"microscope": "confocal", "numerical_aperture": 1.4, "refractive_index": 1.515}
    >>> [psf] = ddm.psf.for_image(ddm.open_image("cells.tif"), wavelength=0.52, **lacking)
    >>> psf.ndim
    3
    """
    if not isinstance(image, OpenedImage):
        raise TypeError(
            f"image must come from open_image, not be a {type(image).__name__}. For an array, use "
            "psf.widefield or psf.confocal."
        )
    spacing, names = overrides.pop("spacing", None), ["microscope", *(s.name for s in OPTICS)]
    if odd := sorted(overrides.keys() - set(names)):
        raise TypeError(f"{odd[0]} is none of the optics, which are {', '.join(names)}, spacing.")
    steps = image.spacing if spacing is None else tuple(spacing)
    for name in ("wavelength", "excitation"):
        if any(each and each > _LONGEST_WAVELENGTH for each in np.ravel(overrides.get(name, 0))):
            raise ValueError(f"{name} is in µm: green light is 0.52.")
    axes = Axes.parse(image.axes, image._shape)
    grid = PsfGrid.of(axes.names, axes.shape, steps, is_open=True)
    channels = overridden(solved_channels(image._metadata, axes), overrides, Spelling.PYTHON)
    return validate_optics(channels, grid, Spelling.PYTHON).make(grid, warn_caller)


@dataclass(frozen=True)
class StatedPsf:
    """The PSFs of some channels, whose optics are complete. See `validate_optics`."""

    channels: tuple[Channel, ...]
    warnings: tuple[str, ...] = ()  # of what was assumed or overruled

    def make(self, grid: PsfGrid, warn: Warn) -> list[Array]:
        found, warnings = [], list(self.warnings)
        for channel in self.channels:
            if _is_transmitted(channel):
                name = channel.name or "A channel"
                warnings.append(f"{name} is transmitted light, so it is only denoised.")
                found.append(np.ones((1,) * len(grid.space)))
                continue
            function, arguments, options = _call_for(channel.optics, grid)
            with optical_models.warnings_to(warnings.append):
                psf = function(*arguments, **options)
            found.append((psf.sum(1) if grid.is_section else psf).transpose(_axis_order(grid)))
        for warning in dict.fromkeys(warnings):
            warn(warning)
        return found

    def python(self, grid: PsfGrid) -> list[str]:
        unblurred = f"np.ones({(1,) * len(grid.space)})"
        return [
            unblurred if _is_transmitted(c) else _code_for(c.optics, grid) for c in self.channels
        ]


def _call_for(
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
    emission = _checked_wavelength("Emission", optics.wavelength or 0)
    if optics.excitation and function is optical_models.confocal:
        options["excitation"] = _checked_wavelength("Excitation", optics.excitation)
    return function, (optics.numerical_aperture, emission, optics.refractive_index, steps), options


def _checked_wavelength(name: str, micrometres: float) -> float:
    """A wavelength in µm, rounded so that a file's and a typed one give the very same PSF."""
    if not 100 <= (nanometres := round(1000 * micrometres, 6)) <= 3000:
        raise ValueError(f"{name} is {nanometres:g}, but is in nm: green light is 520.")
    return nanometres / 1000


def _axis_order(grid: PsfGrid) -> list[int]:
    """The transposition that turns (z,) y, x into the image's order of axes."""
    return [[name for name in SPACE if name in grid.space].index(name) for name in grid.space]


def _code_for(optics: Optics, grid: PsfGrid) -> str:
    """The Python expression that gives one channel's PSF."""
    function, arguments, options = _call_for(optics, grid)
    words = [*map(repr, arguments), *(f"{name}={value}" for name, value in options.items())]
    code = f"ddm.psf.{function.__name__}({', '.join(words)})"
    if grid.is_section:
        code += ".sum(1)"
    if (order := _axis_order(grid)) != sorted(order):
        code += f".transpose({order})"
    return code


def solved_channels(metadata: Metadata, axes: Axes) -> list[Channel]:
    """An image's channels as a model counts them: each colour of a channel is one."""
    stated = metadata.channels or (Channel(),)
    return [channel for channel in stated for _ in range(axes.channels // len(stated))]


def overridden(
    channels: Sequence[Channel], overrides: Mapping[str, Any], spelling: Spelling
) -> list[Channel]:
    """The channels with these optics in place of their own, each given for all or for each."""
    found = list(channels)
    for name, given in overrides.items():
        values = list(given) if np.ndim(given) else [given]
        if len(values) not in (1, len(found)):
            raise ValueError(
                f"{spelling.of(name)} has {len(values)} values, but the image has {len(found)} "
                "channel(s). Give one for all, or one for each channel."
            )
        for number, channel in enumerate(found):
            is_kept = name == "microscope" and len(values) < len(found) and _is_transmitted(channel)
            if (value := values[number % len(values)]) is not None and not is_kept:
                found[number] = replace(channel, optics=replace(channel.optics, **{name: value}))
    return found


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
    changed = (replace(c, optics=Optics(**c.optics.known() | new.known())) for c, new in pairs)
    return replace(metadata, channels=tuple(changed))


def _is_transmitted(channel: Channel) -> bool:
    return channel.optics.microscope == "transmitted"
