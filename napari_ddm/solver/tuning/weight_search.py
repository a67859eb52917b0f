"""The weight with the least estimated error, from trial runs on a sample."""

import functools
import math
from collections.abc import Callable

from napari_ddm.estimation.sample import Sample
from napari_ddm.models.capabilities import WeightSearch

_FURTHEST = 3  # first strides from the first guess
_FINEST = 32  # the result is rounded to this part of a stride, so rounding errors drop out
_COARSE_NOISE = (
    6.0  # its power at low frequencies, over white noise's, from which trials are longer
)


def suited(search: WeightSearch, sample: Sample) -> WeightSearch:
    """Coarse noise wants large weights, which settle slowly. Its risk is flat, so fewer will do."""
    if sample.estimate.spectrum.coarse_excess < _COARSE_NOISE or not search.halvings:
        return search
    return search._replace(steps=2 * search.steps, halvings=search.halvings - 1)


def best_weight(risk_of: Callable[[float], float], guess: float, search: WeightSearch) -> float:
    """The weight of the least risk."""
    halvings = search.halvings
    risk = functools.cache(lambda power: risk_of(guess * 2.0**power))
    best, stride = 0.0, 1.0
    while True:
        before, here = risk(best - stride), risk(best)
        if before < here or (after := risk(best + stride)) < here:
            best += -stride if before < here else stride
            if abs(best) >= _FURTHEST:
                return guess * math.pow(2, best)
        elif halvings:  # the risk is too lopsided for a parabola through distant points
            stride, halvings = stride / 2, halvings - 1
        else:
            vertex = (before - after) / (2 * (before - 2 * here + after) or 1)
            return guess * math.pow(2, best + round(stride * vertex * _FINEST) / _FINEST)
