"""PSFs from formulas."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from napari_ddm.checks import positive_integer, real_number
from napari_ddm.operators.psf_arrays import check_fits
from napari_ddm.psf.axis_checks import checked_spacing, for_each_axis

Array: TypeAlias = NDArray[np.float64]

_FWHM = math.sqrt(8 * math.log(2))  # in standard deviations
_GAUSSIAN_REACH = 4  # standard deviations, as in SciPy
_WAVELENGTHS, _INDICES = (0.1, 3.0), (1.0, 2.5)
_RADII_IN_A_PERIOD = 16  # of the finest detail that the objective passes
_WIDEST_VOXEL = 40  # in such periods; beyond it the PSF is a single voxel, or the unit is wrong
_WIDEST_CONE = 64  # pixels from the axis
# By default a PSF reaches this many Airy radii sideways, and axial minima deep.
_WIDEFIELD_REACH, _CONFOCAL_REACH = (12, 4), (4, 3)


def gaussian(
    sigma: Sequence[float] | None = None,
    *,
    fwhm: Sequence[float] | None = None,
    spacing: Sequence[float] | None = None,
) -> Array:
    """A Gaussian blur, as that of `scipy.ndimage.gaussian_filter`.

    Parameters
    ----------
    sigma, fwhm : sequence of float
        For each axis, the standard deviation or else the full width at half maximum. 0 is no blur.
    spacing : sequence of float, optional
        The voxel size, in the unit of the widths. By default they are in pixels.
    """
    if (sigma is None) == (fwhm is None):
        raise ValueError("Give the Gaussian's widths as either sigma or fwhm.")
    name, given, unit = ("sigma", sigma, 1.0) if fwhm is None else ("fwhm", fwhm, _FWHM)
    widths = np.array(for_each_axis(name, given, real_number)) / unit
    if spacing is not None:
        widths /= checked_spacing("spacing", spacing, len(widths))
    radii = np.floor(_GAUSSIAN_REACH * widths + 0.5)
    check_fits((2 * radii + 1).tolist())
    profiles = [
        np.exp(-0.5 * (np.arange(-radius, radius + 1) / (width or 1)) ** 2)
        for width, radius in zip(widths, radii, strict=True)
    ]
    return np.asarray(reduce(np.multiply.outer, [each / each.sum() for each in profiles]))


def widefield(
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    *,
    planes: int | None = None,
    shape: Sequence[int] | None = None,
) -> Array:
    """The PSF of a widefield microscope without aberrations.

    It is Richards and Wolf's vectorial model for unpolarised light, averaged over each pixel's
    area. The sample is taken to have the refractive index of the immersion medium.

    Parameters
    ----------
    numerical_aperture : float
    wavelength : float
        Of the emitted light in vacuum, in µm: 0.52 for green.
    refractive_index : float
        Of the immersion medium: 1 for air, 1.33 for water, 1.515 for oil.
    spacing : sequence of float
        The image's voxel size in µm. With two values, the result is the focal plane.
    planes : int, optional
        The stack's number of planes. Every plane gets the same light, however far out of focus, so
        a thick specimen needs a PSF this deep. It then widens with its cone, to at most 129 pixels.
    shape : sequence of int, optional
        By default it reaches 12 Airy radii sideways, and 4 axial minima up and down.
    """
    lens = _Lens.checked(numerical_aperture, wavelength, refractive_index)
    steps = checked_spacing("spacing", spacing)
    if planes is not None and shape is None and len(steps) == 3:
        half = positive_integer("planes", planes) // 2
        cone = half * steps[0] * math.tan(lens.half_angle)
        least = _WIDEFIELD_REACH[0] * lens.airy_radius
        radii = (round(max(min(cone / step, _WIDEST_CONE), least / step)) for step in steps[1:])
        shape = [2 * n + 1 for n in (half, *radii)]
    return _sampled(lens.intensity, lens, _WIDEFIELD_REACH, steps, shape)


def confocal(
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
    shape: Sequence[int] | None = None,
) -> Array:
    """The PSF of a confocal microscope: the laser's focus, times what the pinhole lets through.

    Parameters
    ----------
    numerical_aperture, wavelength, refractive_index, spacing
        As in `widefield`.
    excitation : float, optional
        The laser's wavelength in µm. By default 0.93 of the emitted one, as is usual for dyes.
    pinhole : float, optional
        Its diameter in Airy units of the emitted light.
    shape : sequence of int, optional
        By default it reaches 4 Airy radii sideways, and 3 axial minima up and down.
    """
    lens = _Lens.checked(numerical_aperture, wavelength, refractive_index)
    laser = _Lens.checked(
        numerical_aperture,
        0.93 * lens.wavelength if excitation is None else excitation,
        refractive_index,
        "excitation",
    )
    if laser.wavelength > lens.wavelength:
        raise ValueError(
            f"excitation ({laser.wavelength:g} µm) is longer than the emitted wavelength "
            f"({lens.wavelength:g} µm), which one photon cannot do. Are they swapped?"
        )
    if (opening := real_number("pinhole", pinhole, positive=True)) > 20:
        raise ValueError(f"pinhole is {opening:g}, but is in Airy units, and usually near 1.")

    def intensity(depths: Array, radii: Array) -> Array:
        points = _disc(opening * lens.airy_radius, radii[1])
        wider = np.arange(0, radii[-1] + opening * lens.airy_radius + 2 * radii[1], radii[1])
        through = _averaging(np.abs(radii[:, None] - points), wider)
        passed: Array = (through @ lens.intensity(depths, wider).T).T
        return laser.intensity(depths, radii) * passed

    return _sampled(intensity, lens, _CONFOCAL_REACH, spacing, shape)


@dataclass(frozen=True)
class _Lens:
    """An objective, at one wavelength."""

    aperture: float
    wavelength: float
    index: float

    @classmethod
    def checked(
        cls, aperture: float, wavelength: float, index: float, name: str = "wavelength"
    ) -> Self:
        aperture = real_number("numerical_aperture", aperture, positive=True)
        wavelength, index = real_number(name, wavelength), real_number("refractive_index", index)
        if not _INDICES[0] <= index <= _INDICES[1]:
            raise ValueError(
                f"refractive_index is {index:g}, but no immersion medium has that: air has 1, "
                "water 1.33 and oil 1.515."
            )
        if aperture >= index:
            raise ValueError(
                f"numerical_aperture ({aperture:g}) must be below refractive_index ({index:g}): "
                "no objective gathers more. Is the immersion medium right?"
            )
        if not _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[1]:
            raise ValueError(f"{name} is {wavelength:g}, but is in µm: green light is 0.52.")
        return cls(aperture, wavelength, index)

    @property
    def half_angle(self) -> float:
        return math.asin(self.aperture / self.index)

    @property
    def period(self) -> float:
        """Abbe's limit."""
        return self.wavelength / (2 * self.aperture)

    @property
    def airy_radius(self) -> float:
        return 1.22 * self.period

    @property
    def axial_minimum(self) -> float:
        return self.wavelength / (2 * self.index * math.sin(self.half_angle / 2) ** 2)

    def intensity(self, depths: Array, radii: Array) -> Array:
        """|I₀|² + 2|I₁|² + |I₂|², with a row for each depth."""
        turns = radii[-1] / self.period + 2 * depths[-1] / self.axial_minimum
        nodes, weights = special.roots_legendre(32 + math.ceil(4 * turns))
        angles, k = (nodes + 1) * self.half_angle / 2, 2 * math.pi * self.index / self.wavelength
        sin, cos = np.sin(angles), np.cos(angles)
        rays = weights * np.sqrt(cos) * sin * np.exp(1j * k * np.outer(depths, cos))
        phases, total = k * np.outer(sin, radii), np.zeros((len(depths), len(radii)))
        j0, j1 = special.j0(phases), special.j1(phases)
        j2 = np.divide(2 * j1, phases, out=np.ones(phases.shape), where=phases > 0) - j0
        for factor, bessel in ((1 + cos, j0), (math.sqrt(2) * sin, j1), (1 - cos, j2)):
            total += np.abs((rays * factor) @ bessel) ** 2
        return total


def _sampled(
    intensity: Callable[[Array, Array], Array],
    lens: _Lens,
    reach: tuple[int, int],
    spacing: Sequence[float],
    shape: Sequence[int] | None,
) -> Array:
    steps = checked_spacing("spacing", spacing)
    if max(steps[-2:]) > _WIDEST_VOXEL * lens.period:
        raise ValueError(
            f"spacing is {steps}, far coarser than the {lens.period:.2g} µm that this objective "
            "resolves. Give it in µm."
        )
    if shape is None:
        extents = (reach[1] * lens.axial_minimum, *[reach[0] * lens.airy_radius] * 2)[-len(steps) :]
        shape = [2 * round(extent / step) + 1 for extent, step in zip(extents, steps, strict=True)]
    lengths = for_each_axis("shape", shape, positive_integer, len(steps))
    check_fits(lengths)

    # One octant is computed and mirrored, which keeps the symmetry exact.
    *z, y, x = (np.arange(n // 2 + 1) * step for n, step in zip(lengths, steps, strict=True))
    fine = lens.period / _RADII_IN_A_PERIOD
    dy, dx = (step * _midpoints(math.ceil(step / (2 * fine))) for step in steps[-2:])
    pixels, within = np.add.outer(1j * y, x).ravel(), np.add.outer(1j * dy, dx).ravel()
    distances = np.abs(np.add.outer(pixels, within))
    radii = np.arange(0, distances.max() + 2 * fine, fine)
    profiles = intensity(np.array(z[0] if z else [0], np.float64), radii)
    octant = (_averaging(distances, radii) @ profiles.T).T.reshape(*map(len, [*z, y, x]))
    psf: Array = octant[np.ix_(*(np.abs(np.arange(n) - n // 2) for n in lengths))]
    return psf / float(psf.sum())


def _midpoints(count: int) -> Array:
    return (np.arange(count, dtype=np.float64) + 0.5) / count - 0.5


def _disc(radius: float, step: float) -> NDArray[np.complex128]:
    """Evenly spread points, in a sunflower's pattern."""
    count = min(max(round((radius / step) ** 2), 256), 4096)
    turns = np.arange(count) * (3 - math.sqrt(5)) / 2
    return np.asarray(radius * np.sqrt(_midpoints(count) + 0.5) * np.exp(2j * math.pi * turns))


def _averaging(distances: Array, radii: Array) -> sparse.csr_array:
    """The matrix that averages a radial profile over each row of distances."""
    part, whole = np.modf(distances.ravel() / radii[1])
    rows = np.repeat(np.arange(len(distances)), distances.shape[1])
    places = np.tile(rows, 2), np.concatenate([whole, whole + 1]).astype(np.intp)
    weights = np.concatenate([1 - part, part]) / distances.shape[1]
    return sparse.csr_array((weights, places), (len(distances), len(radii)))
