"""The grid that every PSF has to suit, and the simplest way to specify one: as a Gaussian.

Each kind of specification has `make`, which gives the arrays, and `python`, the code for them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

from napari_ddm.axis_names import SPACE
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
