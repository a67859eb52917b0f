"""The blur of a small binned window of a stack, by matrix products, for many quick trials."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Floats = NDArray[np.float32]


class WindowBlur:
    """A blur from a window and its margin to the window: mirrored sideways, dark above and below.

    `psf` has the pixels of the image, of which the window's hold `bins` along y and x. Only its
    part that is symmetric along y and x counts. It is scaled so that a plane holds at most 1.

    All products are of single slices. Larger ones would wake BLAS's threads, which on a busy
    machine take several times as long.
    """

    def __init__(
        self, psf: NDArray[np.float64], shape: tuple[int, ...], margin: int, bins: tuple[int, int]
    ) -> None:
        planes, rows, columns = (n + 2 * margin for n in shape)
        reach = min(len(psf) // 2, shape[0] + margin - 1)
        psf = psf[len(psf) // 2 - reach : len(psf) // 2 + reach + 1]
        along_y = _cosines(rows, psf.shape[1], bins[0])
        along_x = _cosines(columns, psf.shape[2], bins[1])
        transfer = along_y @ psf @ along_x.T / psf.sum(axis=(1, 2)).max()

        period = (shape[0] + margin + reach) | 1  # long enough that no light wraps into the window
        wrapped = np.zeros((period, rows, columns))
        wrapped[np.arange(len(psf)) - reach] = transfer
        spectrum = fft.rfft(wrapped, axis=0).swapaxes(0, 1) / period
        spectrum[:, 1:] *= 2  # for the negative frequencies
        self._real = spectrum.real.astype(np.float32, "C")
        self._imaginary = spectrum.imag.astype(np.float32, "C")

        waves = np.exp(-2j * np.pi * np.outer(range(period // 2 + 1), range(planes)) / period)
        transforms = [np.vstack([waves.real, waves.imag])]
        transforms += [fft.dct(np.eye(n), axis=0, norm="ortho") for n in (rows, columns)]
        self._whole = [each.astype(np.float32) for each in transforms]
        self._seen = [each[:, margin:-margin].copy() for each in self._whole]

    def apply(self, specimen: Floats) -> Floats:
        return self._filtered(specimen, self._whole, self._seen, self._imaginary)

    def adjoint(self, window: Floats) -> Floats:
        return self._filtered(window, self._seen, self._whole, -self._imaginary)

    def _filtered(
        self, values: Floats, there: list[Floats], back: list[Floats], imaginary: Floats
    ) -> Floats:
        """Transform along each axis, multiply by the transfer function, and transform back."""
        planes = there[1] @ (values @ there[2].T)
        a, b = np.split(there[0] @ planes.swapaxes(0, 1), 2, axis=1)
        parts = a * self._real - b * imaginary, a * imaginary + b * self._real
        planes = (back[0].T @ np.concatenate(parts, axis=1)).swapaxes(0, 1)
        return np.asarray(back[1].T @ (planes @ back[2]))


def _cosines(length: int, taps: int, width: int) -> NDArray[np.float64]:
    """The matrix from a PSF's taps to its gain at each cosine frequency of `length` wide bins."""
    frequencies = np.arange(length) * np.pi / (length * width)
    return np.cos(np.outer(frequencies, np.arange(taps) - taps // 2))
