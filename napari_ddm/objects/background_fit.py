"""The smooth surface under a plane's bright objects, fitted to the cells that are clear of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_ddm.objects.cells import Field

# Lengths are in diameters of the largest object. `benchmarks.refit_objects` refits these numbers.
_NEAR = 0.1  # the standard deviation of the blur that follows detail
_FAR = 0.16  # and of the one that bridges gaps
_PRIOR = 0.1  # the share of clear cells nearby, at which the near fit counts for half
_ROUNDS = 4
_ABOVE = 2.5  # standard deviations of the clear cells, from which a cell is an object's
_MAD = 1.48  # standard deviations


def fitted(means: Field, has_data: NDArray[np.bool_], size: tuple[float, ...]) -> Field:
    """Fit a surface, leave out what stands above it, and fit again. `size` is in cells."""
    if not has_data.any():
        return np.zeros_like(means)
    far, near = (np.maximum(np.multiply(size, each), 1) for each in (_FAR, _NEAR))
    offset = np.median(means[has_data])
    means = np.where(has_data, means - offset, 0)
    noise = _noise(means, has_data)
    surface = _first_surface(means, has_data, size)
    for _ in range(_ROUNDS):
        rest = means - surface
        middle = np.median(some := _some(rest[has_data]))
        for _ in range(2):  # towards the middle of the clear cells, however many the others are
            spread = max(_MAD * np.median(middle - some[some <= middle]), noise)
            middle = np.median(some[some <= middle + _ABOVE * spread])
        is_clear = has_data & ~ndimage.binary_dilation(has_data & (rest > middle + _ABOVE * spread))
        surface = _surface_through(means, is_clear if is_clear.any() else has_data, near, far)
    return np.asarray(surface + offset, np.float32)


def _some(values: NDArray[Any]) -> NDArray[Any]:
    return values[:: values.size // 2**14 | 1]


def _noise(means: Field, has_data: NDArray[np.bool_]) -> float:
    """The cells' noise, from differences that a smooth surface does not have."""
    is_whole = has_data[1:, 1:] & has_data[:-1, 1:] & has_data[1:, :-1] & has_data[:-1, :-1]
    mixed = np.abs(np.diff(np.diff(means, axis=0), axis=1))[is_whole]
    return _MAD * float(np.median(_some(mixed))) / 2 if mixed.size else 0.0


def _first_surface(means: Field, has_data: NDArray[np.bool_], size: tuple[float, ...]) -> Field:
    """The lower envelope, into which no object fits. It follows a slope to the border."""
    window = [2 * round(each / 2) + 1 for each in size]
    highest = np.where(has_data, means, means.max())
    padded = np.pad(highest, [(n // 2, n // 2) for n in window], "edge")
    inner = tuple(
        slice(n // 2, n // 2 + length) for n, length in zip(window, means.shape, strict=True)
    )
    opened = ndimage.grey_opening(padded, window)[inner]
    return _surface_through(opened, has_data, np.multiply(size, _NEAR), np.multiply(size, _FAR))


def _surface_through(means: Field, is_clear: NDArray[np.bool_], near: Any, far: Any) -> Field:
    """A smooth surface through the clear cells: a plane, and then blurs of what is left.

    One blur alone would flatten a curved surface, and a slope beside a gap or the border.
    """
    weights = is_clear.astype(np.float32)
    y, x = (np.arange(n, dtype=np.float32) - n / 2 for n in means.shape)
    rows, columns = map(_some, np.nonzero(is_clear))
    terms = np.column_stack([np.ones(len(rows)), y[rows], x[columns]])
    level, down, across = np.linalg.lstsq(terms, means[rows, columns], rcond=1e-6)[0].tolist()
    surface: Field = level + down * y[:, None] + across * x
    for sigma, prior, times in ((3 * far, 1e-3, 2), (far, 0.02, 3), (near, _PRIOR, 2)):
        total = _blurred(weights, sigma) + prior
        for _ in range(times):
            surface += _blurred((means - surface) * weights, sigma) / total
    return surface


def _blurred(field: Field, sigmas: Any) -> Field:
    """Nearly a Gaussian blur, in a time that does not grow with its width."""
    if min(sigmas) < 2:
        return np.asarray(ndimage.gaussian_filter(field, sigmas, mode="constant", truncate=3))
    for _ in range(2):
        field = ndimage.uniform_filter(
            field, 2 * np.round(1.22 * sigmas).astype(int) + 1, mode="constant"
        )
    return field
