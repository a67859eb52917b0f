"""The ways to specify a PSF other than by its optics, and the grid that every PSF has to suit.

Each specification has `make`, which gives the arrays, and `python`, the code that gives them again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.io.readers.opening import open_auxiliary
from napari_ddm.operators.psf_arrays import check_fits
from napari_ddm.psf.beads import distilled
from napari_ddm.psf.lens import Array
from napari_ddm.psf.optical_models import gaussian

Warn: TypeAlias = Callable[[str], object]

_MARGIN_PLANES = 15


class PsfGrid(NamedTuple):
    """The grid that a PSF has to suit: the image's spatial axes, their steps in µm, and a depth."""

    space: str
    spacing: tuple[float, ...] | None
    planes: int | None

    @classmethod
    def of(
        cls, axes: str, shape: tuple[int, ...], spacing: tuple[float, ...] | None, *, is_open: bool
    ) -> Self:
        """The grid for an image. An open border lets in light from every plane and a margin."""
        space = "".join(name for name in axes.upper() if name in SPACE)
        if spacing and len(spacing) != len(space):
            raise ValueError(
                f"The voxel size needs {len(space)} numbers, for {' '.join(space).lower()}."
            )
        planes = dict(zip(axes.upper(), shape, strict=True)).get("Z")
        if is_open and planes and planes > 1:
            planes = 2 * planes + _MARGIN_PLANES
        return cls(space, spacing, planes)

    @property
    def is_section(self) -> bool:
        """Whether the image is an xz or yz scan. The specimen is taken as constant across it."""
        return len(self.space) == 2 and "Z" in self.space


@dataclass(frozen=True)
class GaussianPsf:
    """A Gaussian PSF, with one full width at half maximum for all axes or one for each."""

    fwhm: tuple[float, ...]

    def make(self, grid: PsfGrid, warn: Warn) -> list[Array]:
        return [gaussian(fwhm=self._widths(grid), spacing=grid.spacing)]

    def python(self, grid: PsfGrid) -> list[str]:
        return [f"ddm.psf.gaussian(fwhm={self._widths(grid)}, spacing={grid.spacing})"]

    def _widths(self, grid: PsfGrid) -> tuple[float, ...]:
        return self.fwhm * len(grid.space) if len(self.fwhm) == 1 else self.fwhm


@dataclass(frozen=True)
class MeasuredPsf:
    """A PSF given as an image: used as it is, or distilled from beads."""

    data: Any = field(compare=False)  # with one more axis than space, the first is for channels
    stamp: object  # changes with the data
    spacing: tuple[float, ...] | None
    is_beads: bool
    expression: str  # Python for `data`
    # A file that holds it, or is to. Finding out may take a look at the disk.
    path: Callable[[], str] = field(compare=False)
    warnings: tuple[str, ...] = ()  # from opening its file

    @classmethod
    def from_file(cls, path: str, *, is_beads: bool) -> Self:
        warnings: list[str] = []
        opened = open_auxiliary(path, warnings.append)
        check_fits(opened.data.shape)
        stamp, expression = opened._path.stat().st_mtime_ns, f"ddm.open_image({path!r}).data"
        return cls(
            opened.data, stamp, opened.spacing, is_beads, expression, lambda: path, (*warnings,)
        )

    def make(self, grid: PsfGrid, warn: Warn) -> list[Array]:
        for warning in self.warnings:
            warn(warning)
        arrays = [np.asarray(self.data[index]) for index in self._channels(grid)]
        if self.is_beads:
            found = [distilled(each, grid.spacing, self.spacing) for each in arrays]
            for _, warning in found:
                warn(warning)
            return [psf for psf, _ in found]
        ours, theirs = grid.spacing, self.spacing
        if ours and theirs and not np.allclose(theirs, ours[-len(theirs) :], 0.05, 0):
            raise ValueError(
                f"The PSF's voxel size, {list(theirs)}, is not the image's, {list(ours)}. "
                "Give it as beads to have it resampled."
            )
        return arrays

    def python(self, grid: PsfGrid) -> list[str]:
        arrays = [self.expression + (f"[{i}]" if i != () else "") for i in self._channels(grid)]
        if not self.is_beads:
            return arrays
        return [
            f"ddm.psf.measured({each}, {grid.spacing}, bead_spacing={self.spacing})"
            for each in arrays
        ]

    def _channels(self, grid: PsfGrid) -> list[Any]:
        several = len(self.data.shape) == len(grid.space) + 1 and grid.planes != 1
        return list(range(self.data.shape[0])) if several else [()]
