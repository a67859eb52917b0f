"""A PSF that is given as an image, or as beads, with that image's own axes and voxel size."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from napari_ddm.axis_names import CHANNELS, SPACE
from napari_ddm.io.metadata import Channel, Optics
from napari_ddm.io.readers.opening import open_auxiliary
from napari_ddm.operators.blur import half_widths
from napari_ddm.operators.psf_arrays import check_fits, checked_spacing
from napari_ddm.psf.beads import distilled
from napari_ddm.psf.lens import Array
from napari_ddm.psf.optics import Spelling, missing
from napari_ddm.psf.specifications import PsfGrid, Warn
from napari_ddm.psf.stated_optics import axis_order, validate_optics

_FAR_WIDER = 1.5  # times theory's FWHM. Good beads under a good objective are up to a third wider


@dataclass(frozen=True)
class MeasuredPsf:
    """A PSF given as an image: used as it is, or distilled from beads."""

    data: Any = field(compare=False)
    stamp: object  # changes with the data
    steps: Mapping[str, float | None]  # in µm, by the axis's letter
    is_beads: bool
    expression: str  # Python for `data`
    # A file that holds it, or is to. Finding out may take a look at the disk.
    path: Callable[[], str] = field(compare=False)
    warnings: tuple[str, ...] = ()  # from opening its file
    axes: str | None = None  # if its file names them
    optics: tuple[Optics, ...] = ()  # of each channel, for theory's widths
    image_channels: int = 1  # of the image that it is to serve
    names: tuple[str | None, ...] = ()  # of its channels
    # For each of the image's channels, which of its own serves it; None leaves that one as it is.
    serves: tuple[int | None, ...] = ()

    @classmethod
    def from_file(cls, path: str, *, is_beads: bool) -> Self:
        warnings: list[str] = []
        opened = open_auxiliary(path, warnings.append)
        check_fits(opened.data.shape)
        stamp, expression = opened._path.stat().st_mtime_ns, f"ddm.open_image({path!r}).data"
        naming = expression, lambda: path
        axes = None if opened._guess else opened.axes
        steps = opened._metadata.steps
        psf = cls(opened.data, stamp, steps, is_beads, *naming, (*warnings,), axes, opened.optics)
        return replace(psf, names=tuple(each.name for each in opened.channels))

    def serving(self, channels: Sequence[Channel], solved: Sequence[int], grid: PsfGrid) -> Self:
        """A copy for an image's channels, of which those numbered in `solved` are deconvolved.

        Channels are paired by name, or else in order. Transmitted light is left as it is.
        """
        psf, every = replace(self, image_channels=len(channels)), range(len(channels))
        count, warnings = len(psf._indices(grid)), list(self.warnings)
        lit = [n for n in every if channels[n].optics.microscope != "transmitted"]
        lit = lit if set(lit) & set(solved) else list(every)
        ours = [(name or "").casefold() for name in self.names if len(self.names) == count]
        theirs = {n: (channels[n].name or "").casefold() for n in lit}
        pairs = {
            n: ours.index(name) for n, name in theirs.items() if name and ours.count(name) == 1
        }
        if count == 1:
            pairs = dict.fromkeys(lit, 0)
        elif not pairs.keys() >= set(lit) & set(solved):
            if count not in (len(channels), len(lit)):
                return psf  # the step refuses it
            named, pairs = pairs, {n: n if count == len(channels) else lit.index(n) for n in lit}
            if not named.items() <= pairs.items():
                warnings.append(
                    "The PSF's channels are taken in their order, which is not that of their "
                    "names, as it lacks one of the image's."
                )
        for number in (n for n in solved if n not in lit):
            name = channels[number].name or "A channel"
            warnings.append(f"{name} is transmitted light, so it is not deconvolved.")
        if any(map(missing, self.optics or [Optics()])):  # the image's file may state them
            served = {own: channels[n].optics for n, own in reversed(pairs.items())}
            psf = replace(psf, optics=tuple(served.get(own, Optics()) for own in range(count)))
        is_shared = count == 1 and len(lit) == len(channels)
        serves = () if is_shared else tuple(map(pairs.get, every))
        return replace(psf, serves=serves, warnings=tuple(warnings))

    def make(self, grid: PsfGrid, warn: Warn) -> list[Array]:
        for warning in (*self.warnings, *self._guesses(grid)):
            warn(warning)
        indices, space, found = self._indices(grid), self._space(grid), {}
        for number, index in enumerate(indices):
            if self.serves and number not in self.serves:
                continue
            psf = np.asarray(self.data[index]).transpose(self._to_zyx(grid))
            if self.is_beads:
                psf, text = self._from_beads(psf, grid, number)
                name = dict(enumerate(self.names)).get(number) or f"Channel {number + 1}"
                warn(f"{name}: {text}" if indices[1:] else text)
            else:
                self._check_steps(grid)
            if len(space) > len(grid.space):
                psf = psf.sum(1) if grid.is_section else max(psf, key=np.max)
            found[number] = psf.transpose(self._to_image(grid))
        unblurred = np.ones((1,) * len(grid.space))
        return [unblurred if n is None else found[n] for n in self.serves or found]

    def python(self, grid: PsfGrid) -> list[str]:
        found, (own, wanted) = [], self._spacings(grid)
        for index in self._indices(grid):
            places = ", ".join(":" if isinstance(at, slice) else str(at) for at in index)
            code = self.expression + (f"[{places}]" if places.strip(":, ") else "")
            code += _transposing(self._to_zyx(grid))
            if self.is_beads:
                code = f"ddm.psf.measured({code}, {wanted}, bead_spacing={own})"
            if len(self._space(grid)) > len(grid.space):
                code = f"np.asarray({code})"
                code = f"{code}.sum(1)" if grid.is_section else f"max({code}, key=np.max)"
            found.append(code + _transposing(self._to_image(grid)))
        unblurred = f"np.ones({(1,) * len(grid.space)})"
        return [unblurred if n is None else found[n] for n in self.serves] or found

    def _roles(self, grid: PsfGrid) -> str:
        """A letter for each axis of the data: its file's, or else what suits the image."""
        shape, space = self.data.shape, grid.space
        if self.axes:
            lengths = dict(zip(self.axes, shape, strict=True))
            others = [k for k, n in lengths.items() if k not in SPACE + CHANNELS and n > 1]
            lacks_depth = "Z" in space and "Z" not in lengths and len(others) == 1
            return self.axes.replace(others[0], "Z") if lacks_depth else self.axes
        if len(shape) <= len(space):
            return space[-len(shape) :] if len(shape) == len(space) else SPACE[-len(shape) :]
        if len(shape) > len(SPACE) + 1:
            raise ValueError(f"The PSF has the shape {shape}, and names none of its axes.")
        if len(shape) == len(space) + 1 and (len(shape) > 3 or shape[0] == self.image_channels):
            return "C" + space
        return ("C" + SPACE)[-len(shape) :]

    def _space(self, grid: PsfGrid) -> str:
        """The letters of the data's spatial axes, in the order z, y, x."""
        return "".join(name for name in SPACE if name in self._roles(grid))

    def _indices(self, grid: PsfGrid) -> list[tuple[int | slice, ...]]:
        """The index of each channel's first image in the data."""
        places: list[Sequence[int | slice]] = [
            [slice(None)] if name in SPACE else range(length if name in CHANNELS else 1)
            for name, length in zip(self._roles(grid), self.data.shape, strict=True)
        ]
        return list(itertools.product(*places))

    def _to_zyx(self, grid: PsfGrid) -> list[int]:
        own = [name for name in self._roles(grid) if name in SPACE]
        return [own.index(name) for name in self._space(grid)]

    def _to_image(self, grid: PsfGrid) -> list[int]:
        """The transposition from (z,) y, x into the image's order of axes."""
        if not set(grid.space) <= set(space := self._space(grid)):
            return list(range(len(space)))  # the model will say if it does not suit
        return axis_order(grid)

    def _guesses(self, grid: PsfGrid) -> list[str]:
        """Sentences on what was assumed of the data's axes, or left out of it."""
        roles, found = self._roles(grid), []
        if self.axes and roles != self.axes:
            found.append(f"The PSF's file has the axes {self.axes}, which are taken as {roles}.")
        lengths = zip(roles, self.data.shape, strict=True)
        if (count := math.prod(n for name, n in lengths if name not in SPACE + CHANNELS)) > 1:
            found.append(f"The PSF's file holds {count} images. Only the first is used.")
        if len(self._space(grid)) > len(grid.space):
            part = "sum along y" if grid.is_section else "focal plane"
            found.append(f"The PSF is a stack and the image is not, so its {part} is used.")
        return found

    def _spacings(self, grid: PsfGrid) -> tuple[tuple[float, ...] | None, tuple[float, ...] | None]:
        """The data's voxel size and the one that is wanted. Each fills the other's gaps."""
        ours = dict(zip(grid.space, grid.spacing or (), strict=False))
        pairs = [(self.steps.get(name), ours.get(name)) for name in self._space(grid)]
        if not any(own for own, _ in pairs):
            return None, tuple(wanted or 1.0 for _, wanted in pairs) if ours else None
        own = tuple(own or wanted or 1.0 for own, wanted in pairs)
        return own, tuple(wanted or own or 1.0 for own, wanted in pairs)

    def _check_steps(self, grid: PsfGrid) -> None:
        theirs, ours = self._spacings(grid)
        if ours and theirs and not np.allclose(theirs, ours, 0.05, 0):
            raise ValueError(
                f"The PSF's voxel size, {list(theirs)}, is not the image's, {list(ours)}. "
                "Give it as beads to have it resampled."
            )

    def _from_beads(self, beads: Array, grid: PsfGrid, channel: int) -> tuple[Array, str]:
        """Distil one channel's beads, and say what was done and how wide they are."""
        (own, wanted), space, guesses = self._spacings(grid), self._space(grid), []
        if wanted:
            checked_spacing("spacing", wanted)
        unknown = [name for name in space if name in grid.space and not self.steps.get(name)]
        if grid.spacing and unknown:
            along = f" along {' and '.join(unknown).lower()}" if own else ""
            guesses.append(f"took its voxel size{along} to be the image's")
        zoom = np.divide(own, wanted).tolist() if own and wanted else [1.0] * beads.ndim
        psf, done = distilled(beads, zoom)
        is_known = all(self.steps.get(k) or (grid.spacing and k in grid.space) for k in space)
        optics = self.optics[channel % len(self.optics)] if self.optics else Optics()
        widths = _widths_in_words(psf, PsfGrid(space, wanted if is_known else None, None), optics)
        return psf, f"For the PSF, {', '.join(guesses + done)}. {widths}"


def _widths_in_words(psf: Array, grid: PsfGrid, optics: Optics) -> str:
    """A sentence on a measured PSF's widths, beside theory's if the optics are known."""

    def listed(each: Array) -> str:
        widths = np.multiply(half_widths(each), grid.spacing or 1)
        return " × ".join(f"{width:.3g}" for width in widths)

    unit = "µm" if grid.spacing else "pixels"
    text = f"Its FWHM along {', '.join(grid.space.lower())} is {listed(psf)} {unit}"
    try:
        stated = validate_optics([Channel(optics=optics)], grid, Spelling.PYTHON)
        [theory] = stated.make(grid, lambda _: None)
    except ValueError:  # the optics are not known, which is no fault of the beads
        return f"{text}."
    text += f", where theory gives {listed(theory)}."
    if (np.divide(half_widths(psf), half_widths(theory)) > _FAR_WIDER).any():
        text += " That is far wider: are the beads large or clumped, or the optics wrong?"
    return text


def _transposing(order: list[int]) -> str:
    """The Python that transposes an array, or nothing if its order is right."""
    return "" if order == sorted(order) else f".transpose({order})"
