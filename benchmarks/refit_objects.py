"""Refits the constants of `Objects` and `Background` on every other labelled image.

Run `python -m benchmarks.refit_objects --labelled FOLDER`, which takes ten minutes. Each constant
is tried lower and higher, in turn. A change must gain more than `_LEAST_GAIN`, or it would follow
single nuclei; those that do are printed. The other images are not used.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from skimage import transform

import napari_ddm as ddm
from benchmarks import background, foci
from benchmarks.segmentation import halves, scores, true_size
from benchmarks.specimens import touching_nuclei, unequal_nuclei
from napari_ddm.objects import background_fit, local_means, splitting, spots

_LEAST_GAIN = 0.002
_ENOUGH_NUCLEI = 8  # an image with fewer counts for less, as each moves its score so far
_STEPS = {"_SHARP": 1.1, "_SOLID": 1.1, "_RIM": 1.12, "_CREASE": 1.15}  # the others' is 1.35
_OF_NUCLEI = [
    (vars(splitting), "_BRIGHTNESS _CREASE _SHALLOW SPECK"),
    (splitting._BLURS, "distance image seam crease"),
    (splitting._ODDS, "constant neck seam shape size"),
    (
        vars(local_means),
        "_RIM _PULL _SHARP _SOLID _OF_PEAK _OF_TYPICAL _OF_TYPICAL_IF_CLEAR _GATE _ABOVE_BODY",
    ),
    (local_means._BLURS, "first dark edge"),
    (local_means._WINDOWS, "clear"),
]
_OF_BACKGROUND = [(vars(background_fit), "_NEAR _FAR _PRIOR _ABOVE")]
_OF_SPOTS = [(vars(spots), "_OF_TEXTURE _UNEVEN _CLIP _SURROUNDINGS")]


def _resized(image: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same nuclei on another grid of pixels."""
    factor = 1.3 if true_size(truth) < 20 else 0.7
    labels = transform.rescale(truth, factor, order=0, anti_aliasing=False, preserve_range=True)
    return transform.rescale(np.float32(image), factor, order=3).T[::-1], labels.T[::-1]


def _matched(cases: list[tuple[np.ndarray, np.ndarray]]) -> float:
    found = [scores(ddm.solve(f, ddm.Objects(), workers=1).labels, truth)[1] for f, truth in cases]
    return np.average(found, weights=[min(len(np.unique(t)) - 1, _ENOUGH_NUCLEI) for _, t in cases])


def _background_accuracy(cases: list[tuple[np.ndarray, np.ndarray]]) -> float:
    errors = background.errors(cases, background.ours)
    return 1 - sum(errors[name] for name in ("Flat", "Vignette", "Haze")) / 100


def _refit(constants: list[tuple[dict, str]], score: Callable[[], float]) -> None:
    print(f"Now: {(best := score()):.3f}", flush=True)
    for values, name in ((values, name) for values, names in constants for name in names.split()):
        kept = start = values[name]
        for factor in (1 / _STEPS.get(name, 1.35), _STEPS.get(name, 1.35)):
            values[name] = float(f"{start * factor:.2g}")
            if (own := score()) > best + _LEAST_GAIN:
                best, kept = own, values[name]
                print(f"{name}: {start} to {kept} gives {best:.3f}", flush=True)
        values[name] = kept


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    real = halves(__doc__)[1]["Fitted on"]
    simulated = [touching_nuclei((256, 256), diameter=d, seed=10 + d) for d in (12, 20, 30)]
    simulated += [unequal_nuclei(seed) for seed in range(10, 14)]
    if "--small" in sys.argv:
        simulated, _OF_NUCLEI = [], _OF_NUCLEI[:1]
    spotted = foci.cases_of(real)
    _refit(_OF_SPOTS, lambda: np.mean([foci.with_objects(*each) for each in spotted]))
    _refit(_OF_BACKGROUND, partial(_background_accuracy, real))
    _refit(_OF_NUCLEI, partial(_matched, [*real, *(_resized(*each) for each in real), *simulated]))
