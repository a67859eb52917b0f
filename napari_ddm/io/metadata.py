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

    def known(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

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

    def along(self, axes: list[int]) -> tuple[float, ...] | None:
        steps = [step for axis in axes if (step := self.steps[axis])]
        return tuple(steps) if len(steps) == len(axes) else None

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
        space = [axis for axis, name in enumerate(self.axes or "") if name in SPACE]
        return self.calibration.along(space) or None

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
        return replace(self, axes=names, calibration=calibration, channels=channels)

    def with_steps(self, steps: Mapping[int, float | None]) -> Self:
        """A copy with the steps of some axes replaced. `steps` is keyed by axis number."""
        chosen = (steps.get(axis, step) for axis, step in enumerate(self.calibration.steps))
        changed = replace(self.calibration, steps=tuple(step and float(step) for step in chosen))
        return replace(self, calibration=changed)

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
