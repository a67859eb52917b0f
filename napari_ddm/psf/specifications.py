"""Specifications of a PSF, as the widgets and the command line give them.

Each gives the arrays, and also the Python and the flags that would give them again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.io.metadata import Optics
from napari_ddm.io.opening import open_auxiliary
from napari_ddm.models.base import Model
from napari_ddm.operators.psf_arrays import check_fits
from napari_ddm.psf import optics
from napari_ddm.psf.beads import distilled
from napari_ddm.psf.lens import Array

Notify: TypeAlias = Callable[[str], object]
Flags: TypeAlias = dict[str, Any]


class PsfGrid(NamedTuple):
    """The grid that a PSF has to suit: the image's spatial axes, their steps in µm, and a depth."""

    space: str
    spacing: tuple[float, ...] | None
    planes: int | None

    @classmethod
    def of(
        cls, axes: str, shape: tuple[int, ...], spacing: tuple[float, ...] | None, model: Model
    ) -> Self:
        space = "".join(name for name in axes.upper() if name in SPACE)
        if spacing and len(spacing) != len(space):
            raise ValueError(
                f"The voxel size needs {len(space)} numbers, for {' '.join(space).lower()}."
            )
        planes = dict(zip(axes.upper(), shape, strict=True)).get("Z")
        return cls(space, spacing, planes and model._psf_planes(planes))

    @property
    def is_section(self) -> bool:
        """Whether it is an xz or yz scan. The specimen is taken to go on unchanged across it."""
        return len(self.space) == 2 and "Z" in self.space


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
    """The PSF of a microscope. Its fields are named as the command's flags are."""

    psf: str  # widefield, confocal, two-photon or light-sheet
    na: float
    emission: tuple[float, ...]  # nm, for all channels or for each
    medium: float
    pinhole: float | None = None
    excitation: tuple[float, ...] | None = None
    sheet: float | None = None
    sample: float | None = None
    depth: float | None = None

    @classmethod
    def of(cls, own: Optics) -> Self:
        """For one channel, whose optics hold all that its kind of microscope needs."""
        assert own.microscope
        assert own.numerical_aperture is not None
        assert own.wavelength is not None
        assert own.refractive_index is not None
        has_laser = own.excitation is not None and own.microscope in ("confocal", "two-photon")
        return cls(
            own.microscope,
            own.numerical_aperture,
            (round(1000 * own.wavelength, 6),),
            own.refractive_index,
            own.pinhole,
            (round(1000 * (own.excitation or 0), 6),) if has_laser else None,
            own.sheet,
            own.sample_index,
            own.depth,
        )

    def make(self, psf_grid: PsfGrid, notify: Notify) -> list[Array]:
        function, (calls, order) = getattr(optics, self._function), self._calls(psf_grid)
        with optics.notices_to(notify):
            found = [function(*each, **options) for each, options in calls]
        return [(psf.sum(1) if psf_grid.is_section else psf).transpose(order) for psf in found]

    def python(self, psf_grid: PsfGrid) -> list[str]:
        calls, order = self._calls(psf_grid)
        turned = ".sum(1)" * psf_grid.is_section + f".transpose({order})" * (order != sorted(order))
        words = (
            [*map(repr, each), *(f"{k}={v}" for k, v in named.items())] for each, named in calls
        )
        return [f"ddm.psf.{self._function}({', '.join(each)}){turned}" for each in words]

    @property
    def _function(self) -> str:
        return "confocal" if self.psf in ("confocal", "two-photon") else "widefield"

    def _calls(self, psf_grid: PsfGrid) -> tuple[list[tuple[tuple[Any, ...], Flags]], list[int]]:
        """The arguments for each channel, and the order that turns (z,) y, x into the image's."""
        if psf_grid.spacing is None:
            raise ValueError("The image has no voxel size, which the optics need. Give it, in µm.")
        if (self.sample is None) != (self.depth is None):
            raise ValueError("Give both the sample's refractive index and the depth, or neither.")
        order = [psf_grid.space.index(name) for name in SPACE if name in psf_grid.space]
        steps, calls = tuple(psf_grid.spacing[axis] for axis in order), []
        steps += steps[-1:] * psf_grid.is_section
        by_kind: dict[str, Flags] = {
            "widefield": {"planes": psf_grid.planes},
            "confocal": {"pinhole": self.pinhole},
            "two-photon": {"pinhole": None, "photons": 2},
            "light-sheet": {"sheet": self.sheet},
        }
        options = by_kind[self.psf]
        if self.sample is not None:
            options |= {"sample_index": self.sample, "depth": self.depth}
        for emission, excitation in self._wavelengths():
            laser = {"excitation": excitation / 1000} if excitation else {}
            calls.append(((self.na, emission / 1000, self.medium, steps), options | laser))
        return calls, np.argsort(order).tolist()

    def _wavelengths(self) -> list[tuple[float, float | None]]:
        for name, values in ("Emission", self.emission), ("Excitation", self.excitation or ()):
            if odd := [each for each in values if not 100 <= each <= 3000]:
                raise ValueError(f"{name} is {odd[0]:g}, but is in nm: green light is 520.")
        lasers = self.excitation or (None,)
        count = max(len(self.emission), len(lasers))
        if not {len(self.emission), len(lasers)} <= {1, count}:
            raise ValueError("Give one excitation for all channels, or one for each emission.")
        return [
            (self.emission[n % len(self.emission)], lasers[n % len(lasers)]) for n in range(count)
        ]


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
        opened = open_auxiliary(path)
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
