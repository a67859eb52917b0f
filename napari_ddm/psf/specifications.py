"""Specifications of a PSF, as the widgets and the command line give them.

Each gives the arrays, and also the Python and the flags that would give them again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.io.opening import open_image
from napari_ddm.operators.psf_arrays import check_fits
from napari_ddm.psf import optics
from napari_ddm.psf.beads import distilled
from napari_ddm.psf.optics import Array

Notify: TypeAlias = Callable[[str], object]
Flags: TypeAlias = dict[str, Any]


class PsfGrid(NamedTuple):
    """The grid that a PSF has to suit: the image's spatial axes, their steps in µm, its depth."""

    space: str
    spacing: tuple[float, ...] | None
    planes: int | None

    @classmethod
    def of(cls, axes: str, shape: tuple[int, ...], spacing: tuple[float, ...] | None) -> Self:
        space = "".join(name for name in axes.upper() if name in SPACE)
        if spacing and len(spacing) != len(space):
            raise ValueError(
                f"The voxel size needs {len(space)} numbers, for {' '.join(space).lower()}."
            )
        return cls(space, spacing, dict(zip(axes.upper(), shape, strict=True)).get("Z"))


@dataclass(frozen=True)
class GaussianPsf:
    """A Gaussian of these widths."""

    fwhm: tuple[float, ...]

    def make(self, psf_grid: PsfGrid, notify: Notify) -> list[Array]:
        return [optics.gaussian(fwhm=self._widths(psf_grid), spacing=psf_grid.spacing)]

    def python(self, psf_grid: PsfGrid) -> list[str]:
        return [f"ddm.psf.gaussian(fwhm={self._widths(psf_grid)}, spacing={psf_grid.spacing})"]

    def flags(self) -> Flags:
        return {"psf": "gaussian", "fwhm": self.fwhm}

    def _widths(self, psf_grid: PsfGrid) -> tuple[float, ...]:
        return self.fwhm * len(psf_grid.space) if len(self.fwhm) == 1 else self.fwhm


@dataclass(frozen=True)
class OpticalPsf:
    """The PSF of a widefield or a confocal microscope."""

    aperture: float
    emission: tuple[float, ...]  # nm, for all channels or for each
    medium: float
    pinhole: float | None  # None for widefield

    def make(self, psf_grid: PsfGrid, notify: Notify) -> list[Array]:
        function, (calls, options, order) = getattr(optics, self._name), self._calls(psf_grid)
        return [function(*arguments, **options).transpose(order) for arguments in calls]

    def python(self, psf_grid: PsfGrid) -> list[str]:
        calls, options, order = self._calls(psf_grid)
        [(name, value)] = options.items()
        turned = "" if order == sorted(order) else f".transpose({order})"
        return [
            f"ddm.psf.{self._name}({', '.join(map(repr, arguments))}, {name}={value}){turned}"
            for arguments in calls
        ]

    def flags(self) -> Flags:
        own = {"na": self.aperture, "emission": self.emission, "medium": self.medium}
        return {"psf": self._name, **own, "pinhole": self.pinhole}

    @property
    def _name(self) -> str:
        return "widefield" if self.pinhole is None else "confocal"

    def _calls(self, psf_grid: PsfGrid) -> tuple[list[tuple[Any, ...]], dict[str, Any], list[int]]:
        if psf_grid.spacing is None:
            raise ValueError("The image has no voxel size, which the optics need. Give it, in µm.")
        if not {"Y", "X"} <= set(psf_grid.space):
            raise ValueError("A PSF from the optics needs the axes Y and X.")
        if odd := [each for each in self.emission if not 100 <= each <= 3000]:
            raise ValueError(f"Emission is {odd[0]:g}, but is in nm: green light is 520.")
        order = [psf_grid.space.index(name) for name in SPACE if name in psf_grid.space]
        steps = tuple(psf_grid.spacing[axis] for axis in order)
        calls = [(self.aperture, each / 1000, self.medium, steps) for each in self.emission]
        options = {"planes": psf_grid.planes} if self.pinhole is None else {"pinhole": self.pinhole}
        return calls, options, np.argsort(order).tolist()


@dataclass(frozen=True)
class MeasuredPsf:
    """An image of the blur: as it is, or of beads from which it is distilled."""

    data: Any = field(compare=False)  # with one more axis than space, the first is for channels
    stamp: object  # changes with the data
    spacing: tuple[float, ...] | None
    is_beads: bool
    expression: str  # Python for `data`
    # A file that holds it, or is to. Finding out may take a look at the disk.
    path: Callable[[], str] = field(compare=False)

    @classmethod
    def from_file(cls, path: str, *, is_beads: bool) -> Self:
        opened = open_image(path)
        check_fits(opened.data.shape)
        stamp, expression = opened._path.stat().st_mtime_ns, f"ddm.open_image({path!r}).data"
        return cls(opened.data, stamp, opened.spacing, is_beads, expression, lambda: path)

    def make(self, psf_grid: PsfGrid, notify: Notify) -> list[Array]:
        arrays = [np.asarray(self.data[index]) for index in self._channels(psf_grid)]
        if self.is_beads:
            found = [distilled(each, psf_grid.spacing, self.spacing) for each in arrays]
            for _, notice in found:
                notify(notice)
            return [psf for psf, _ in found]
        ours, theirs = psf_grid.spacing, self.spacing
        if ours and theirs and not np.allclose(theirs, ours[-len(theirs) :], 0.05, 0):
            raise ValueError(
                f"The PSF's voxel size, {list(theirs)}, is not the image's, {list(ours)}. "
                "Give it as beads to have it resampled."
            )
        return arrays

    def python(self, psf_grid: PsfGrid) -> list[str]:
        arrays = [self.expression + (f"[{i}]" if i != () else "") for i in self._channels(psf_grid)]
        if not self.is_beads:
            return arrays
        return [
            f"ddm.psf.measured({each}, {psf_grid.spacing}, bead_spacing={self.spacing})"
            for each in arrays
        ]

    def flags(self) -> Flags:
        return {"beads" if self.is_beads else "psf": self.path()}

    def _channels(self, psf_grid: PsfGrid) -> list[Any]:
        several = len(self.data.shape) == len(psf_grid.space) + 1 and psf_grid.planes != 1
        return list(range(self.data.shape[0])) if several else [()]


PsfSpecification: TypeAlias = GaussianPsf | OpticalPsf | MeasuredPsf
