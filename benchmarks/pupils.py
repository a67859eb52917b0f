"""Widefield PSFs by Fourier transforms of the pupil, which share no code with the product's."""

import numpy as np
from scipy import fft

_FIELD, _RADIUS = 512, 64  # pixels: of the transform, and of what is kept
_MOUNTANT = 1.44  # its refractive index


def pupil_psf(
    aperture: float,
    wavelength: float,
    index: float,
    spacing: tuple[float, ...],
    planes: int,
    depth: float = 0.0,
    spherical: float = 0.0,
    coma: float = 0.0,
    astigmatism: float = 0.0,
) -> np.ndarray:
    """A vectorial PSF, centred on its best focus.

    `depth` is in µm into a mounting medium, and negative for a stack that goes towards the
    coverslip. The other aberrations are Zernike's, in waves RMS.
    """
    frequencies = fft.fftfreq(_FIELD, spacing[-1])
    sines = wavelength / index * (frequencies + 1j * frequencies[:, None])
    inside = np.abs(sines) < aperture / index
    sin, turn = np.abs(sines[inside]), np.angle(sines[inside])
    cos, rho = np.sqrt(1 - sin**2), sin * index / aperture
    waves = spherical * 5**0.5 * (6 * rho**4 - 6 * rho**2 + 1)
    waves += coma * 8**0.5 * (3 * rho**3 - 2 * rho) * np.cos(turn)
    waves += astigmatism * 6**0.5 * rho**2 * np.cos(2 * turn)
    if depth:
        path = np.sqrt(_MOUNTANT**2 - (index * sin) ** 2) - index**2 / _MOUNTANT * cos
        waves -= depth * path / wavelength
    # The fields of three dipoles, in two polarisations. Two are equal, hence the root of 2.
    c, s = np.cos(turn), np.sin(turn)
    fields = cos * c * c + s * s, cos * s * s + c * c, 2**0.5 * (cos - 1) * s * c, sin * c, sin * s
    pixel = np.outer(*[np.sinc(frequencies * spacing[-1])] * 2)

    def rays(z: float) -> np.ndarray:
        return np.multiply(fields, np.exp(2j * np.pi * (waves + z * index / wavelength * cos)))

    near = np.linspace(-4, 4, 401) * wavelength * index / aperture**2
    focus = max(near, key=lambda z: abs((rays(z)[0] / np.sqrt(cos)).sum()))
    pupil, stack = np.zeros((len(fields), _FIELD, _FIELD), np.complex64), []
    for z in focus + spacing[0] * (np.arange(planes) - planes // 2):
        pupil[:, inside] = rays(z) / np.sqrt(cos)
        light = fft.ifft2(fft.fft2((np.abs(fft.fft2(pupil)) ** 2).sum(axis=0)) * pixel).real
        stack.append(fft.fftshift(light).clip(0))
    kept = slice(_FIELD // 2 - _RADIUS, _FIELD // 2 + _RADIUS + 1)
    psf = np.array(stack)[:, kept, kept]
    return psf / psf.sum()
