"""How well `Objects`, `ChanVese` and scikit-image's threshold and watershed find nuclei.

Run `python -m benchmarks.segmentation` for simulated ones. `--labelled FOLDER` scores your own:
each NAME_image.png or .tif beside its NAME_labels, as they are, and with shading, haze or debris.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import feature, filters, io, segmentation

import napari_ddm as ddm
from benchmarks.specimens import touching_nuclei
from benchmarks.tables import print_table


def scores(labels: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Dice of the foreground; and matched ÷ (matched + missed + extra), at an overlap above ½."""
    both = np.zeros((int(labels.max()) + 1, int(truth.max()) + 1))
    np.add.at(both, (labels, truth), 1)
    ours, theirs = both.sum(1, keepdims=True), both.sum(0, keepdims=True)
    matched = (both / np.maximum(ours + theirs - both, 1) > 0.5)[1:, 1:].sum()
    dice = 2 * both[1:, 1:].sum() / (ours[1:].sum() + theirs[:, 1:].sum())
    every = np.count_nonzero(ours[1:]) + np.count_nonzero(theirs[:, 1:]) - matched
    return float(dice), float(matched / every)


def otsu_and_watershed(image: np.ndarray, size: float) -> np.ndarray:
    """As in scikit-image's gallery, with the smoothing and the tidying that a careful user adds."""
    smooth = filters.gaussian(np.float32(image), 1)
    mask = ndimage.binary_fill_holes(smooth > filters.threshold_otsu(smooth))
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), size / 16)
    peaks = feature.peak_local_max(distance, max(int(size / 4), 1), 0.5, exclude_border=False)
    seeds = np.zeros(image.shape, np.int32)
    seeds[*peaks.T] = np.arange(1, len(peaks) + 1)
    labels = segmentation.watershed(-distance, seeds, mask=mask)
    return labels * (np.bincount(labels.ravel()) > 0.1 * np.pi / 4 * size**2)[labels]


def corrected(image: np.ndarray, size: float) -> np.ndarray:
    """Less its background, by a top-hat four sizes wide; and over a flat field, from local maxima.

    The flat field is at least a fifth of its own top, so that empty areas do not turn to objects.
    """
    image, width = np.float32(image), 2 * round(2 * size) + 1
    padded = np.pad(filters.gaussian(image, 1), width, "edge")  # to follow a slope to the border
    level = image - ndimage.grey_opening(padded, width)[width:-width, width:-width]
    peaks = ndimage.maximum_filter(filters.gaussian(level, 1), width)
    flat = ndimage.uniform_filter(peaks, width)
    return level / np.maximum(flat, flat.max() / 5)


def true_size(truth: np.ndarray) -> float:
    areas = np.bincount(truth.ravel())[1:]
    return float(np.sqrt(4 / np.pi * np.median(areas[areas > 0])))


WAYS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "`Objects()`": lambda image, _: ddm.solve(image, ddm.Objects()).labels,
    "`ChanVese()`, in connected parts": lambda f, _: ndimage.label(
        ddm.solve(f, ddm.ChanVese()).labels
    )[0],
    "Otsu and watershed, told the size": otsu_and_watershed,
    "The same, after a top-hat and a flat field": lambda f, size: otsu_and_watershed(
        corrected(f, size), size
    ),
}


def lit(image: np.ndarray) -> dict[str, np.ndarray]:
    """The haze rises to 0.7 of the brightest objects."""
    ramp = np.linspace(0, 1, image.shape[-1], dtype=np.float32)
    haze = 0.7 * np.quantile(image, 0.999) * ramp
    return {"as it is": image, "shaded": image * (1 - 0.75 * ramp), "hazy": image + haze}


def labelled(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for path in sorted(folder.glob("*_image.*")):
        truth = path.with_name(path.name.replace("_image", "_labels"))
        yield io.imread(path), io.imread(truth).astype(np.intp)


def with_speck(image: np.ndarray, truth: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Add and mark debris of 20 times the nuclei's contrast, and of half or all their width."""
    size, random = true_size(truth), np.random.default_rng(seed)
    room = ndimage.distance_transform_edt(np.pad(truth == 0, 1))[1:-1, 1:-1]
    y, x = random.choice(np.argwhere(room >= min(size, room.max())))
    rows, columns = np.indices(image.shape)
    speck = np.hypot(rows - y, columns - x) < size / (4, 2)[seed % 2]
    contrast = np.median(image[truth > 0]) - np.median(image[truth == 0])
    return image + 20 * contrast * ndimage.gaussian_filter(np.float32(speck), 1), speck


def score_beside(labels: np.ndarray, truth: np.ndarray, speck: np.ndarray) -> tuple[float, float]:
    """The `scores` of all but the object that is the speck, as it is bright and has an edge."""
    return scores(labels * (labels != np.bincount(labels[speck]).argmax()), truth)


def halves(description: str) -> tuple[str, dict[str, list[tuple[np.ndarray, np.ndarray]]]]:
    """The images that the command line asks for, of which every other is set aside."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--labelled", type=Path, metavar="FOLDER")
    flags = parser.parse_args()
    edge, count = (128, 2) if flags.small else (512, 4)
    simulated = (touching_nuclei((edge, edge), seed=seed) for seed in range(count))
    cases = list(labelled(flags.labelled) if flags.labelled else simulated)
    name = "labelled nuclei" if flags.labelled else "simulated nuclei"
    return name, {"Fitted on": cases[::2], "The other half": cases[1::2]}


def _row(way: Callable[[np.ndarray, float], np.ndarray], parts: dict[str, list]) -> list[str]:
    found = []
    for seed, (image, truth) in enumerate(case for part in parts.values() for case in part):
        size, (soiled, speck) = true_size(truth), with_speck(image, truth, seed)
        own = [scores(way(each, size), truth)[1] for each in lit(image).values()]
        soiled_labels = way(soiled, size)
        found.append(
            [*own, score_beside(soiled_labels, truth, speck)[1], scores(soiled_labels, truth)[1]]
        )
    first, (plain, *others) = len(parts["Fitted on"]), np.transpose(found)
    return [f"{each.mean():.3f}" for each in (plain, plain[:first], plain[first:], *others)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    name, parts = halves(__doc__)
    header = ["Objects matched", "All", *parts, "Light falls to a quarter", "Sloping haze"]
    header += ["Beside a bright speck", "With the speck as an error"]
    print_table(name, header, [[each, *_row(way, parts)] for each, way in WAYS.items()])
