"""PSFs from the optics that an image's file states."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np

from napari_ddm.io.metadata import Channel, Metadata, Optics
from napari_ddm.io.opened import OpenedImage
from napari_ddm.models.deconvolution import Deconvolution
from napari_ddm.operators.psf_arrays import stand_in_psf
from napari_ddm.psf.lens import Array
from napari_ddm.psf.specifications import GaussianPsf, MeasuredPsf, Notify, OpticalPsf, PsfGrid
from napari_ddm.solver.request.axes import Axes

_ALWAYS = ("microscope", "numerical_aperture", "wavelength", "refractive_index")
_MORE_NEEDED = {
    "widefield": (),
    "confocal": (),
    "two-photon": ("excitation",),
    "light-sheet": ("sheet",),
}
_LONGEST_WAVELENGTH = 3.0  # µm
_NAMES = [each.name for each in fields(Optics) if each.name != "pinhole_diameter"]
# The command's flag for each of the optics.
FLAGS = {
    "microscope": "psf",
    "numerical_aperture": "na",
    "wavelength": "emission",
    "refractive_index": "medium",
    "sample_index": "sample",
    **{name: name for name in ("excitation", "pinhole", "sheet", "depth")},
}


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
    spacing = overrides.pop("spacing", None)
    if odd := sorted(overrides.keys() - set(_NAMES)):
        raise TypeError(f"{odd[0]} is none of the optics, which are {', '.join(_NAMES)}, spacing.")
    steps = image.spacing if spacing is None else tuple(spacing)
    for name in ("wavelength", "excitation"):
        if any(each and each > _LONGEST_WAVELENGTH for each in np.ravel(overrides.get(name, 0))):
            raise ValueError(f"{name} is in µm: green light is 0.52.")
    axes = Axes.parse(image.axes, image._shape)
    grid = PsfGrid.of(axes.names, axes.shape, steps, Deconvolution(stand_in_psf()))

    def notify(text: str) -> None:
        warnings.warn(text, stacklevel=3)

    channels = overridden(solved_channels(image._metadata, axes), overrides, str)
    return made(completed(channels, grid, str, notify), grid, notify)


@dataclass(frozen=True)
class StatedPsf:
    """The PSFs of channels from their own optics, as the `given` flags complete or correct them."""

    stated: tuple[Channel, ...]
    given: dict[str, Any]

    def as_optics(self) -> list[Optics]:
        """For all channels, or for each."""
        return [each.optics for each in self._channels()]

    def make(self, psf_grid: PsfGrid, notify: Notify) -> list[Array]:
        return made(self._channels(), psf_grid, notify)

    def python(self, psf_grid: PsfGrid) -> list[str]:
        unblurred = f"np.ones({(1,) * len(psf_grid.space)})"
        return [
            unblurred if _is_transmitted(c) else OpticalPsf.of(c.optics).python(psf_grid)[0]
            for c in self._channels()
        ]

    def flags(self) -> dict[str, Any]:
        return self.given

    def _channels(self) -> list[Channel]:
        given = overrides_from(self.given)
        # A layer with a channel axis may state nothing, not even how many channels it has.
        count = max(np.size(given[name]) for name in ("wavelength", "excitation"))
        stated = self.stated * count if len(self.stated) == 1 else self.stated
        return overridden(stated, given, lambda name: FLAGS[name].capitalize())


def overrides_from(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags have wavelengths in nm."""
    given = {name: flags.get(flag) for name, flag in FLAGS.items()}
    lengths = {name: value for name in ("wavelength", "excitation") if (value := given[name])}
    return given | {name: np.divide(value, 1000).tolist() for name, value in lengths.items()}


def optics_used(optics: Iterable[Optics]) -> dict[str, Any]:
    """For a link of a result's chain."""
    known = [each.known() for each in optics]
    return {"optics": known} if known else {}


def solved_channels(metadata: Metadata, axes: Axes) -> list[Channel]:
    """As a model counts them: each colour of a channel is one."""
    stated = metadata.channels or (Channel(),)
    return [channel for channel in stated for _ in range(axes.channels // len(stated))]


def overridden(
    channels: Sequence[Channel], overrides: Mapping[str, Any], spelled: Callable[[str], str]
) -> list[Channel]:
    """`spelled` gives the user's name for one of the optics."""
    found = list(channels)
    for name, given in overrides.items():
        values = list(given) if np.ndim(given) else [given]
        if len(values) not in (1, len(found)):
            raise ValueError(
                f"{spelled(name)} has {len(values)} values, but the image has {len(found)} "
                "channel(s). Give one for all, or one for each channel."
            )
        for number, channel in enumerate(found):
            is_kept = name == "microscope" and len(values) < len(found) and _is_transmitted(channel)
            if (value := values[number % len(values)]) is not None and not is_kept:
                found[number] = replace(channel, optics=replace(channel.optics, **{name: value}))
    return found


def missing(optics: Optics) -> list[str]:
    if optics.microscope == "transmitted":
        return []
    needed = (*_ALWAYS, *_MORE_NEEDED.get(optics.microscope or "", ()))
    return [name for name in needed if getattr(optics, name) is None]


def completed(
    channels: Sequence[Channel], grid: PsfGrid, spelled: Callable[[str], str], notify: Notify
) -> list[Channel]:
    """With a pinhole where a confocal has none. All else that is needed must be there."""
    if all(map(_is_transmitted, channels)):
        raise ValueError(
            "The image is of transmitted light, which no PSF from the optics describes. If it is "
            f"fluorescence, give {spelled('microscope')}."
        )
    lacking: dict[str, list[str]] = {"spacing": []} if grid.spacing is None else {}
    found = []
    for number, channel in enumerate(channels):
        optics, title = channel.optics, channel.name or str(number)
        if optics.microscope not in (None, "transmitted", *_MORE_NEEDED):
            raise ValueError(
                f"{spelled('microscope')} must be {', '.join(_MORE_NEEDED)} or transmitted, not "
                f"{optics.microscope!r}."
            )
        for name in missing(optics):
            lacking.setdefault(name, []).append(repr(title))
        if optics.microscope == "confocal" and optics.pinhole is None:
            optics = replace(optics, pinhole=1.0)
        found.append(replace(channel, optics=optics))
    if lacking:
        words = [
            spelled(name) + f" (of channel {', '.join(own)})" * (0 < len(own) < len(channels))
            for name, own in lacking.items()
        ]
        raise ValueError(f"The PSF needs {' and '.join(words)}, which the file does not state.")
    if found != list(channels):
        notify(
            "The file does not state the pinhole in Airy units, so 1 is assumed. If that is wrong, "
            f"give {spelled('pinhole')}."
        )
    return found


def made(channels: Sequence[Channel], grid: PsfGrid, notify: Notify) -> list[Array]:
    """From complete optics."""
    found, notices = [], list[str]()
    for channel in channels:
        if _is_transmitted(channel):
            notices.append(
                f"{channel.name or 'A channel'} is transmitted light, so it is only denoised."
            )
            found.append(np.ones((1,) * len(grid.space)))
        else:
            found += OpticalPsf.of(channel.optics).make(grid, notices.append)
    for notice in dict.fromkeys(notices):
        notify(notice)
    return found


def recorded(metadata: Metadata, used: Sequence[Optics], shape: Sequence[int]) -> Metadata:
    """With the optics that a run uses, which are for all channels or for each."""
    count = dict(zip(metadata.axes or "", shape, strict=False)).get("C", 1)
    if len(set(used)) > 1 and len(used) != count:  # the colours of one channel differ
        return metadata
    channels = metadata.channels or (Channel(),) * count
    pairs = zip(channels, itertools.cycle(used))
    changed = (replace(c, optics=Optics(**c.optics.known() | new.known())) for c, new in pairs)
    return replace(metadata, channels=tuple(changed))


def in_words(optics: Optics) -> str:
    formats = {
        "microscope": "{}",
        "numerical_aperture": "NA {:.3g}",
        "refractive_index": "medium {:.4g}",
        "wavelength": "emission {:.0f} nm",
        "excitation": "excitation {:.0f} nm",
        "pinhole": "pinhole {:.2g} AU",
        "sheet": "sheet {:g} µm",
        "sample_index": "sample {:g}",
        "depth": "depth {:g} µm",
    }
    known: dict[str, Any] = optics.known()
    if optics.microscope in ("widefield", "light-sheet", "transmitted"):  # these play no part
        known = {k: value for k, value in known.items() if k not in ("excitation", "pinhole")}
    known |= {name: 1000 * known[name] for name in known.keys() & {"wavelength", "excitation"}}
    return ", ".join(text.format(known[name]) for name, text in formats.items() if name in known)


def _is_transmitted(channel: Channel) -> bool:
    return channel.optics.microscope == "transmitted"


PsfSpecification: TypeAlias = GaussianPsf | StatedPsf | MeasuredPsf
