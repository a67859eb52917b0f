"""The blur of a small binned window of a stack, for many quick trials."""

import numpy as np
from numpy.typing import NDArray

from napari_ddm.operators.cosines import transfer_functions, transform
from napari_ddm.operators.plane_mixing import PlaneMixing
from napari_ddm.operators.planes import Planes

Floats = NDArray[np.float32]


class WindowBlur:
    """A blur from a window and its margin to the window: mirrored sideways, dark above and below.

    `psf` has the pixels of the image, of which the window's hold `bins` along y and x. Only its
    part that is symmetric along y and x counts. It is scaled so that a plane holds at most 1.
    Each result is a view that the next call overwrites.
    """

    def __init__(
        self, psf: NDArray[np.float64], shape: tuple[int, ...], margin: int, bins: tuple[int, int]
    ) -> None:
        planes, rows, columns = (n + 2 * margin for n in shape)
        reach = min(len(psf) // 2, shape[0] + margin - 1)
        psf = psf[len(psf) // 2 - reach : len(psf) // 2 + reach + 1]
        psf = psf / psf.sum(axis=(1, 2)).max()
        self._stack = Planes((planes, rows, columns), np.dtype(np.float32))
        self._seen = slice(margin, -margin)
        taps = np.arange(margin + 1 - planes, planes - margin) + reach
        diagonals = np.where((taps >= 0) & (taps < len(psf)), taps, -1)
        in_pixels = rows * bins[0], columns * bins[1]  # whose lowest frequencies are the bins'
        transfers = transfer_functions(psf[: diagonals.max() + 1], in_pixels, np.dtype(np.float32))
        lowest = (transfer[:rows, :columns] for transfer in transfers)
        self._mixing = PlaneMixing(lowest, diagonals, self._stack)

    def apply(self, specimen: Floats) -> Floats:
        stack, seen = self._stack, self._seen
        stack.values[...] = specimen
        transform(stack)
        self._mixing.mix(stack.flat, stack.flat[seen])
        return transform(stack, seen, inverse=True)[:, seen, seen]

    def adjoint(self, window: Floats) -> Floats:
        stack, seen = self._stack, self._seen
        stack.values[seen] = 0
        stack.values[seen, seen, seen] = window
        transform(stack, seen)
        self._mixing.mix(stack.flat[seen], stack.flat, flipped=True)
        return transform(stack, inverse=True)
