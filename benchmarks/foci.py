"""How well `Objects` finds simulated foci over real cells, beside a Laplacian of Gaussian.

Run `python -m benchmarks.foci --labelled FOLDER`, with a folder as for `benchmarks.segmentation`.
Without it the cells are simulated too.
"""

import numpy as np
from scipy import ndimage, optimize, spatial
from skimage import feature

import napari_ddm as ddm
from benchmarks.segmentation import halves, true_size
from benchmarks.specimens import with_foci
from benchmarks.tables import print_table

WIDTHS = 2.5, 3.5  # pixels, at half height
_NUCLEUS, _EDGE = 40, 384  # pixels: the least diameter of nuclei, and the width of an image
_THRESHOLDS = np.geomspace(4, 80, 30)


def f1(found: np.ndarray, centres: np.ndarray, width: float) -> float:
    """The harmonic mean of precision and recall, of points that match within a spot's width."""
    is_near = spatial.distance.cdist(found, centres) < width
    return 2 * is_near[optimize.linear_sum_assignment(~is_near)].sum() / sum(is_near.shape)


def with_objects(image: np.ndarray, centres: np.ndarray, width: float) -> float:
    table = ddm.solve(image, ddm.Objects(width), workers=1).table
    return f1(np.column_stack([table["centre_y"], table["centre_x"]]), centres, width)


def with_laplacian(image: np.ndarray, centres: np.ndarray, width: float) -> list[float]:
    """F1 at each of the thresholds."""
    sigma = width / 2.355
    response = -(sigma**2) * ndimage.gaussian_laplace(np.float32(image - np.median(image)), sigma)
    peaks = feature.peak_local_max(response, threshold_abs=_THRESHOLDS[0], exclude_border=False)
    return [f1(peaks[response[*peaks.T] > each], centres, width) for each in _THRESHOLDS]


def _magnified(image: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fullest part of an image, enlarged as if by an objective that can show foci."""
    factor = max(_NUCLEUS / true_size(cells), 1)
    edge = min(round(_EDGE / factor), *image.shape)
    filled = ndimage.uniform_filter(np.float32(cells > 0), edge, mode="constant")
    middle = np.unravel_index(filled.argmax(), filled.shape)
    starts = np.clip(np.subtract(middle, edge // 2), 0, np.subtract(image.shape, edge))
    box = tuple(map(slice, starts, starts + edge))
    return ndimage.zoom(np.float32(image[box]), factor), ndimage.zoom(cells[box], factor, order=0)


def cases_of(cells: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple]:
    widths = (WIDTHS[n % len(WIDTHS)] for n in range(len(cells)))
    return [(*with_foci(*_magnified(*cells[n]), width, n), width) for n, width in enumerate(widths)]


if __name__ == "__main__":
    columns, (name, parts) = [], halves(__doc__)
    for cases in map(cases_of, parts.values()):
        peer = np.array([with_laplacian(*each) for each in cases])
        ours = np.mean([with_objects(*each) for each in cases])
        columns.append([f"{n:.2f}" for n in (ours, peer.mean(0).max(), peer.max(1).mean())])
    ways = (
        "`Objects(size)`",
        "Laplacian of Gaussian, at the one threshold that is best for all",
        "The same, at each image's own best threshold",
    )
    print_table(f"foci over {name}", ["F1", *parts], list(zip(ways, *columns, strict=True)))
