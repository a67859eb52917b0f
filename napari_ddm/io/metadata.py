"""What is known of an image besides its pixels: axes, calibration, channels and optics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np

from napari_ddm.axis_names import SPACE

Index: TypeAlias = tuple[int | slice, ...]
STACK_DIRECTIONS = "into-sample", "towards-coverslip"


@dataclass(frozen=True)
class Optics:
    """The optics of one channel. What is not known is None, and lengths are in µm.

    Attributes
    ----------
    microscope : str
        ``"widefield"``, ``"confocal"``, ``"two-photon"``, ``"light-sheet"`` or ``"transmitted"``.
    numerical_aperture, refractive_index, wavelength, excitation, sheet, sample_index, depth : float
        As in `psf.widefield` and `psf.confocal`.
    pinhole : float
        Its diameter in Airy units.
    aberration : float
        As in `psf.widefield`.
    direction : str
        ``"into-sample"`` or ``"towards-coverslip"``: the way in which the planes follow each other.
    pinhole_diameter : float
        The hole's own diameter. It gives no Airy units without the scan head's magnification.
    technique : str
        OME's word for how it was taken, such as ``"SpinningDiskConfocal"`` or ``"Phase"``. It is
        kept in results, and plays no part in the PSF.
    """

    microscope: str | None = None
    numerical_aperture: float | None = None
    refractive_index: float | None = None
    wavelength: float | None = None
    excitation: float | None = None
    pinhole: float | None = None
    pinhole_diameter: float | None = None
    sheet: float | None = None
    sample_index: float | None = None
    depth: float | None = None
    aberration: float | None = None
    direction: str | None = None
    technique: str | None = field(default=None, compare=False)

    def known(self) -> dict[str, Any]:
        """The values that are known, of those that bear on the PSF."""
        values = vars(self) | {"technique": None}
        return {name: value for name, value in values.items() if value is not None}

    def __repr__(self) -> str:
        return f"Optics({', '.join(f'{k}={v!r}' for k, v in self.known().items())})"


@dataclass(frozen=True)
class Channel:
    """A channel's name, its colour as ``"#RRGGBB"``, and its optics."""

    name: str | None = None
    color: str | None = None
    optics: Optics = field(default=Optics(), repr=False)


@dataclass(frozen=True)
class Calibration:
    """The step along each axis: µm in space, seconds in time, and None where it is not known."""

    steps: tuple[float | None, ...]
    origin: tuple[float, ...] | None = None  # where a viewer shows the first pixel

    def from_pixel(self, start: tuple[int, ...]) -> "Calibration":
        """The calibration of a crop that begins at the pixel `start`."""
        shifts = np.multiply(start, [step or 1.0 for step in self.steps])
        return Calibration(self.steps, tuple((shifts + (self.origin or 0)).tolist()))


@dataclass(frozen=True)
class Metadata:
    """The image metadata that is carried from an input file to its outputs."""

    axes: str | None  # None if the last axis could be colour
    calibration: Calibration
    channels: tuple[Channel, ...] = ()  # none, or one for each along C
    # In µm along Z, Y and X. It is kept apart from the origin, or images would open far apart.
    stage: Mapping[str, float] = field(default_factory=dict)
    name: str | None = None  # of the series
    # The file stores each picture's bottom row first. Arrays keep that order, and outputs turn it.
    is_bottom_up: bool = False
    is_lone_plane: bool = False  # Z has one plane and no step, so the pixel size is all of spacing

    @classmethod
    def of(
        cls,
        axes: str,
        steps: Mapping[str, float | None] | None = None,
        channels: Sequence[Channel] = (),
        stage: Mapping[str, float | None] | None = None,
        name: str | None = None,
    ) -> Self:
        """Build metadata from a file's values. `steps` and `stage` are keyed by axis letter."""
        found = ((steps or {}).get(letter) if letter in SPACE + "T" else None for letter in axes)
        usable = tuple(
            float(f"{step:.10g}") if step and 0 < step < np.inf else None for step in found
        )
        placed = {k: float(at) for k, at in (stage or {}).items() if at is not None}
        placed = {letter: at for letter, at in placed.items() if np.isfinite(at)}
        return cls(axes, Calibration(usable), tuple(channels), placed, name or None)

    @classmethod
    def unknown(cls, ndim: int) -> Self:
        return cls(None, Calibration((None,) * ndim))

    @property
    def steps(self) -> dict[str, float | None]:
        return dict(zip(self.axes or "", self.calibration.steps, strict=False))

    @property
    def spacing(self) -> tuple[float, ...] | None:
        space = [step for name, step in self.usable_steps.items() if name in SPACE]
        return tuple(filter(None, space)) if space and all(space) else None

    @property
    def picture_axes(self) -> str:
        """The image's spatial axes in the order of a TIFF's slices, rows and columns.

        An xz scan is a picture of its own, and not a stack of single rows.
        """
        space = "".join(name for name in self.axes or "" if name in SPACE)
        is_as_stored = self.is_bottom_up or space.endswith("X") or (len(space) < 3 and "Z" in space)
        return space if is_as_stored else SPACE[-len(space) :]

    @property
    def usable_steps(self) -> dict[str, float | None]:
        """The steps, with a pixel's width as the depth of a lone plane, where any would do."""
        steps = self.steps
        lacks_depth = self.is_lone_plane and "Z" in steps and not steps["Z"]
        return steps | {"Z": steps.get("X")} if lacks_depth else steps

    def with_axes(self, names: str) -> Self:
        """A copy with other roles for the axes. Steps and channel names go with the roles."""
        if self.axes is None or names == self.axes:
            return replace(self, axes=names)
        pairs = zip(self.axes, names, strict=True)
        kept = [old == new or {old, new} <= set(SPACE) for old, new in pairs]
        steps, origin = self.calibration.steps, self.calibration.origin
        calibration = Calibration(
            tuple(step if keep else None for step, keep in zip(steps, kept, strict=True)),
            origin and tuple(at * keep for at, keep in zip(origin, kept, strict=True)),
        )
        channels = self.channels if self.axes.find("C") == names.find("C") else ()
        lone = self.is_lone_plane and self.axes.find("Z") == names.find("Z")
        changed = replace(self, axes=names, calibration=calibration, channels=channels)
        return replace(changed, is_lone_plane=lone)

    def with_steps(self, steps: Mapping[int, float | None]) -> Self:
        """A copy with the steps of some axes replaced. `steps` is keyed by axis number."""
        chosen = (steps.get(axis, step) for axis, step in enumerate(self.calibration.steps))
        changed = replace(self.calibration, steps=tuple(step and float(step) for step in chosen))
        found = replace(self, calibration=changed)
        if self.is_lone_plane and self.axes and found.steps.get("Z", 0) == found.steps.get("X"):
            without_depth = tuple((found.steps | {"Z": None}).values())  # it is only nominal
            return replace(self, calibration=replace(changed, steps=without_depth))
        return found

    def with_spacing(self, steps: Mapping[int, float]) -> Self:
        """A copy with new steps, by axis number, and the origin as many pixels from 0 as before."""
        old, changed = self.calibration, self.with_steps(steps)
        if old.origin is None:
            return changed
        factors = (steps[n] / (step or 1) if n in steps else 1 for n, step in enumerate(old.steps))
        origin = tuple(float(at * factor) for at, factor in zip(old.origin, factors, strict=True))
        return replace(changed, calibration=replace(changed.calibration, origin=origin))

    def transposed(self, order: Sequence[int]) -> Self:
        """A copy that has only the axes numbered in `order`, in that order."""
        steps, origin = self.calibration.steps, self.calibration.origin
        calibration = Calibration(
            tuple(steps[axis] for axis in order), origin and tuple(origin[axis] for axis in order)
        )
        axes = self.axes and "".join(self.axes[axis] for axis in order)
        return replace(self, axes=axes, calibration=calibration)

    def part(self, index: Index) -> Self:
        """The metadata of ``image[index]``; `index` has an entry per axis and skips no pixels."""
        starts = tuple((at.start or 0) if isinstance(at, slice) else at for at in index)
        kept = [axis for axis, at in enumerate(index) if isinstance(at, slice)]
        channels = self.channels
        if self.axes and "C" in self.axes and channels:
            at = index[self.axes.index("C")]
            channels = channels[at] if isinstance(at, slice) else (channels[at],)
        moved = replace(self, calibration=self.calibration.from_pixel(starts), channels=channels)
        return moved.transposed(kept)
