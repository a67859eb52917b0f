"""An objective's image of a point, by Richards and Wolf's vectorial theory.

A sample of another refractive index adds Gibson and Lanni's path difference, and Fresnel's losses
at the coverslip, as in Török and Varga.
"""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from napari_ddm.checks import real_number

Array: TypeAlias = NDArray[np.float64]

_WAVELENGTHS = (0.1, 3.0)  # µm; any other was given in the wrong unit
_INDICES = (1.0, 2.5)  # no immersion medium or sample lies outside
_DEEPEST = 2000  # µm from the coverslip
_MOST_WAVES = 2  # of spherical aberration; long before that, no focus is left
_FOCUS_STEPS = 32  # in an axial minimum, at which the brightest plane is looked for
_SPREAD_OF_A_WAVE = 3  # axial minima, over which one wave RMS spreads the brightest part of a focus


@dataclass(frozen=True)
class Lens:
    """An objective at one wavelength, which looks `depth` into a sample of index `sample`."""

    aperture: float
    wavelength: float
    index: float
    sample: float
    depth: float
    # Further spherical aberration, in waves RMS. Positive is as from a sample of a lower index.
    aberration: float = 0.0

    @classmethod
    def checked(
        cls,
        aperture: float,
        wavelength: float,
        index: float,
        sample: float | None,
        depth: float,
        aberration: float = 0.0,
    ) -> Self:
        aperture = real_number("numerical_aperture", aperture, positive=True)
        index, depth = _checked_index("refractive_index", index), real_number("depth", depth)
        if aperture >= index:
            raise ValueError(
                f"numerical_aperture ({aperture:g}) must be below refractive_index ({index:g}): "
                "no objective gathers more. Is the immersion medium right?"
            )
        if depth > _DEEPEST:
            raise ValueError(f"depth is {depth:g}, but is in µm from the coverslip.")
        if depth and sample is None:
            raise ValueError("depth matters only with sample_index. Give that too: water has 1.33.")
        sample = index if sample is None else _checked_index("sample_index", sample)
        if abs(aberration := real_number("aberration", aberration, signed=True)) > _MOST_WAVES:
            raise ValueError(f"aberration is {aberration:g}, but is in waves RMS, such as 0.1.")
        aperture = min(aperture, sample)  # steeper rays cannot leave the sample
        return cls(aperture, 0, index, sample, depth, aberration).at("wavelength", wavelength)

    def at(self, name: str, wavelength: float) -> Self:
        wavelength = real_number(name, wavelength)
        if not _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[1]:
            raise ValueError(f"{name} is {wavelength:g}, but is in µm: green light is 0.52.")
        return replace(self, wavelength=wavelength)

    @property
    def half_angle(self) -> float:
        return math.asin(self.aperture / self.index)

    @property
    def period(self) -> float:
        """The period of the finest lateral detail that the objective passes: Abbe's limit."""
        return self.wavelength / (2 * self.aperture)

    @property
    def airy_radius(self) -> float:
        return 1.22 * self.period

    @property
    def axial_minimum(self) -> float:
        return self.wavelength / (2 * self.index * math.sin(self.half_angle / 2) ** 2)

    @property
    def axial_spread(self) -> float:
        """About how far spherical aberration stretches the focus, in stage travel."""
        mismatch = 0.5 * self.depth * abs(self.index / self.sample - 1) * math.tan(self.half_angle)
        return mismatch + _SPREAD_OF_A_WAVE * abs(self.aberration) * self.axial_minimum

    @property
    def focus(self) -> float:
        """The stage's position at which the point is brightest."""
        if not self.axial_spread:
            return 0.0
        reach = 6 * self.axial_spread + self.axial_minimum
        count = math.ceil(_FOCUS_STEPS * reach / self.axial_minimum)
        depths = np.linspace(-reach, reach, 2 * count + 1)
        return float(depths[self.intensity(depths, np.zeros(1)).argmax()])

    def intensity(self, depths: Array, radii: Array) -> Array:
        """A point's image |I₀|² + 2|I₁|² + |I₂|², with a row for each position of the stage.

        Positions grow into the sample, from where rays near the axis would meet the point.
        """
        turns = radii[-1] / self.period + 2 * np.abs(depths).max() / self.axial_minimum
        turns += 8 * self.axial_spread / self.axial_minimum
        nodes, weights = special.roots_legendre(32 + math.ceil(4 * turns))
        angles, k = (nodes + 1) * self.half_angle / 2, 2 * math.pi * self.index / self.wavelength
        sin, cos = np.sin(angles), np.cos(angles)
        rays = weights * np.sqrt(cos) * sin * np.exp(1j * k * np.outer(depths, cos))
        if self.aberration:
            rays *= np.exp(2j * math.pi * self.aberration * _spherical(cos, weights * sin * cos))
        across, along, inner_sin, inner_cos = 1.0, 1.0, sin, cos
        if self.sample != self.index:
            ratio = self.sample / self.index
            inner_sin = sin / ratio
            inner_cos = np.sqrt(1 - inner_sin**2)
            rays *= np.exp(1j * k * self.depth * (cos / ratio - ratio * inner_cos))
            across, along = 2 * cos / (cos + ratio * inner_cos), 2 * cos / (ratio * cos + inner_cos)
        phases, total = k * np.outer(sin, radii), np.zeros((len(depths), len(radii)))
        j0, j1 = special.j0(phases), special.j1(phases)
        j2 = np.divide(2 * j1, phases, out=np.ones(phases.shape), where=phases > 0) - j0
        for factor, bessel in (
            (across + along * inner_cos, j0),
            (math.sqrt(2) * along * inner_sin, j1),
            (across - along * inner_cos, j2),
        ):
            total += np.abs((rays * factor) @ bessel) ** 2
        return total


def _spherical(cos: Array, areas: Array) -> Array:
    """The wavefront of a slight index mismatch, less any defocus, with an RMS of 1 over the pupil.

    `cos` holds the cosines of the rays' angles, and `areas` their shares of the pupil.
    """
    wavefront = 1 / cos
    wavefront -= np.polyval(np.polyfit(cos, wavefront, 1, w=np.sqrt(areas)), cos)
    return wavefront / math.sqrt(np.average(wavefront**2, weights=areas))


def _checked_index(name: str, value: float) -> float:
    if not _INDICES[0] <= (index := real_number(name, value)) <= _INDICES[1]:
        kind = "immersion medium" if name == "refractive_index" else "sample"
        raise ValueError(
            f"{name} is {index:g}, but no {kind} has that: air has 1, water 1.33 and oil 1.515."
        )
    return index
