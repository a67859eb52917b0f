"""The mean intensities of a dark and a bright class of pixels."""

import numpy as np
from numpy.typing import NDArray


def otsu_means(values: NDArray[np.float64]) -> tuple[float, float]:
    """The class means at Otsu's threshold. Found without bins, they scale along with the image."""
    ordered = np.sort(values)
    low, span = float(ordered[0]), float(ordered[-1] - ordered[0])
    if not span:
        return low, low
    below, count = np.cumsum((ordered - low) / span), np.arange(1, ordered.size)
    dark, bright = below[:-1] / count, (below[-1] - below[:-1]) / count[::-1]
    best = np.argmax((bright - dark) ** 2 * count * count[::-1])
    return low + span * float(dark[best]), low + span * float(bright[best])
