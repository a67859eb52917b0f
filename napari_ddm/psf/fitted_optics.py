"""Widefield PSFs that start from the stated optics, and are fitted to the image's own stacks."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_ddm.axis_names import SPACE
from napari_ddm.io.metadata import Optics
from napari_ddm.io.source import Source
from napari_ddm.psf.fit import Fit, fit_lens
from napari_ddm.psf.lens import Lens
from napari_ddm.psf.optics import (
    INTO_SAMPLE,
    TOWARDS_COVERSLIP,
    direction_in_words,
    in_words,
    is_lopsided,
)
from napari_ddm.psf.specifications import PsfGrid
from napari_ddm.psf.stated_optics import StatedPsf, axis_order, call_for
from napari_ddm.solver.request.axes import Axes
from napari_ddm.tiling.boxes import Box

_FITTED = "numerical_aperture", "aberration", "direction"


@dataclass(frozen=True, kw_only=True)
class FittedPsf(StatedPsf):
    """The PSFs of an image's channels, each fitted to its first stack when it is first needed."""

    source: Source = field(compare=False)
    axes: Axes
    grid: PsfGrid
    held: Sequence[Sequence[Mapping[str, Any]]] | None = None  # by channel: see `_held`

    @property
    def used(self) -> list[Optics]:
        return [optics for optics, _ in self._fits]

    @property
    def messages(self) -> list[str]:
        names = (each.name or f"Channel {n}" for n, each in enumerate(self.channels, 1))
        prefixes = [f"{name}: " if self.channels[1:] else "" for name in names]
        return [each + text for each, (_, text) in zip(prefixes, self._fits, strict=True) if text]

    @property
    def found(self) -> list[dict[str, Any]]:
        """For each channel, the optics that the fit has changed, as a result's notes have them."""
        return [
            {k: v for k, v in used.known().items() if k in _FITTED and used != channel.optics}
            for used, channel in zip(self.used, self.channels, strict=True)
        ]

    def python(self, grid: PsfGrid) -> list[str]:
        """The code for each channel's PSF, which expects the pixels in the variable `image`."""
        code = super().python(grid)
        for number, channel in enumerate(self.channels):
            if not self._can_fit(optics := channel.optics):
                continue
            places = [":" if at is None else str(at) for at in self._first_stack(number)]
            stack = "image" if set(places) == {":"} else f"image[{', '.join(places)}]"
            _, arguments, options = call_for(optics, grid)
            options = options | {"planes": None, "direction": optics.direction}
            keywords = (f"{k}={value!r}" for k, value in options.items() if value is not None)
            words, turn = ", ".join([*map(repr, arguments), *keywords]), ""
            if (order := axis_order(grid)) != sorted(order):
                stack += f".transpose({np.argsort(order).tolist()})"
                turn = f".transpose({order})"
            code[number] = f"ddm.psf.fitted({stack}, {words}){turn}"
        return code

    @functools.cached_property
    def _fits(self) -> list[tuple[Optics, str]]:
        """Each channel's optics after the fit, and a sentence or two on what was found."""
        return [self._fit(number, each.optics) for number, each in enumerate(self.channels)]

    def _fit(self, number: int, stated: Optics) -> tuple[Optics, str]:
        if stated.microscope == "transmitted":
            return stated, ""
        if not self._can_fit(stated):
            return stated, "The stated PSF is kept, as only that of a widefield stack is fitted."
        if self.held is not None:
            return _held(stated, self.held[number]), "The first file's fit of the PSF is held."
        _, (aperture, wavelength, index, steps), _ = call_for(stated, self.grid)
        sample = stated.sample_index, stated.depth or 0, stated.aberration or 0
        lens = Lens.checked(aperture, wavelength, index, *sample)
        lengths = dict(zip(self.axes.names, self.axes.shape, strict=True))
        is_reversed = None if stated.direction is None else stated.direction == TOWARDS_COVERSLIP
        read = functools.partial(self._read, number)
        fit = fit_lens(read, tuple(lengths[name] for name in SPACE), lens, steps, is_reversed)
        optics, text = stated, _fit_in_words(fit, aperture)
        if not fit.why_stated:
            optics = replace(optics, numerical_aperture=fit.aperture, aberration=fit.aberration)
        if fit.is_direction_found:
            direction = TOWARDS_COVERSLIP if fit.is_reversed else INTO_SAMPLE
            optics = replace(optics, direction=direction)
            text += f" The depth fits best with {direction_in_words(direction)}."
        elif stated.direction is None and is_lopsided(stated):
            text += " The planes are taken to go into the sample."
        return optics, text

    def _can_fit(self, optics: Optics) -> bool:
        return optics.microscope == "widefield" and len(self.axes.space) == len(SPACE)

    def _first_stack(self, channel: int) -> tuple[int | None, ...]:
        return next(each.index for each in self.axes.slices() if each.channel == channel)

    def _read(self, channel: int, box: Box) -> NDArray[Any]:
        """The pixels of a channel's first stack, in a box and an array whose axes are z, y, x."""
        along = dict(zip(SPACE, box.slices, strict=True))
        places = zip(self.axes.names, self._first_stack(channel), strict=True)
        pixels = self.source.read(tuple(along.get(name, at or 0) for name, at in places))
        return pixels.transpose(np.argsort(axis_order(self.grid)))


def _held(stated: Optics, other: Sequence[Mapping[str, Any]]) -> Optics:
    """A channel's optics with another image's fit. `other` is that one's stated optics and fit."""
    theirs, fit = in_words(Optics(**other[0])), other[1]
    if theirs != in_words(stated):
        raise ValueError(
            f"The first file's fit of the PSF cannot be held: it is for {theirs}, and this file "
            f"has {in_words(stated)}."
        )
    held = replace(stated, **fit)
    return replace(held, direction=stated.direction or held.direction)


def _fit_in_words(fit: Fit, stated_aperture: float) -> str:
    if fit.why_stated:
        return f"The stated PSF is kept, as {fit.why_stated}."
    return (
        f"The PSF was fitted to the stack. The objective acts as one of NA {fit.aperture:g}, where "
        f"{stated_aperture:g} is stated, with {fit.aberration:+zg} waves of spherical aberration. "
        f"That removes {1 - fit.misfit_left:.0%} of the misfit."
    )
