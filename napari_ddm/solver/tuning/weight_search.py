"""The search for the weight with the least estimated error, and its check on held-out rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_ddm.solver.tuning.held_out import HeldOutRows
from napari_ddm.solver.tuning.trials import Risks, Trials
from napari_ddm.typed import significant

_FURTHEST = 4  # doublings from the first guess
_BINNINGS = 1, 2, 4  # of trials, for ever heavier weights
_FINEST = 32  # weights are rounded to this part of a doubling, so that rounding errors drop out
# benchmarks/refit_noise.py refits the next three.
_GUARD_BIAS = 1.3  # doublings, by which predicting across a row's neighbours may favour smoothing
_REGRET = 0.7  # dB that another weight must gain on the held-out rows, to overrule the first
_UNPREDICTABLE = 2.5  # the error in rows that are held out, over that in rows that are seen


class Choice(NamedTuple):
    """A weight, and the one that the noise's estimate asked for if held-out rows overruled it."""

    weight: float
    overruled: float | None = None

    @property
    def warning(self) -> str | None:
        if self.overruled is None:
            return None
        ratio = self.overruled / self.weight
        size, fault = ("low", "detail is lost") if ratio < 1 else ("high", "grain is left")
        return (
            "Two tests of the weight disagree. The estimate of the noise asks for "
            f"{significant(self.overruled, 2):g}, but {significant(self.weight, 2):g} predicts "
            f"held-out pixels better, and was taken. So the noise's figures may be too {size}. "
            f"If {fault}, try strength {significant(ratio, 1):g}."
        )


def best_weight(trials: Trials, guess: float, refinements: int) -> Choice:
    """Search for the weight from a guess, and go on with binned trials if it proves heavy."""
    choice = Choice(guess)
    for binning in _BINNINGS:
        enough = trials.heaviest(binning) if binning < _BINNINGS[-1] else math.inf
        if choice.weight < enough:
            with trials.risks(binning=binning) as risks_of:
                choice = checked_weight(risks_of, choice.weight, refinements, trials.rows, enough)
            if choice.weight < enough:
                break
    return choice


def checked_weight(
    risks_of: Callable[[float], Risks],
    guess: float,
    refinements: int,
    rows: HeldOutRows | None = None,
    enough: float = math.inf,
) -> Choice:
    """Search for the weight by Stein's estimate, unless held-out rows clearly prefer another.

    They assume less, so they win. But they have no say where they are known to err: for too large a
    weight if the specimen changes from row to row, and too small a one if rows share their noise.
    The search ends early at a weight of `enough` or more.
    """
    highest = min(math.log2(enough / guess), _FURTHEST)
    tried: dict[float, Risks] = {}

    def at(doublings: float) -> Risks:
        return tried.setdefault(doublings, risks_of(guess * 2.0**doublings))

    first = _least(lambda doublings: at(doublings).stein, 0, highest, refinements)
    agreed = Choice(guess * 2.0**first)
    if rows is None or agreed.weight >= enough:
        return agreed
    nearest = at(min(tried, key=lambda doublings: abs(doublings - first)))

    def regret(other: Risks) -> float:
        """The dB by which another trial predicts better. The covariance stands in for the error."""
        gain, error = nearest.held_out - other.held_out, max(nearest.covariance, other.covariance)
        return 10 * math.log10(1 + gain / error) if gain > 0 < error else 0

    start = min((each for each in tried if each % 1 == 0), key=lambda each: at(each).held_out)
    is_biased = start < first and not rows.are_independent
    is_unpredictable = at(start).held_out > _UNPREDICTABLE * at(start).seen
    if is_biased or is_unpredictable or regret(at(start)) < _REGRET / 3:  # worth no more trials
        return agreed
    second = _least(lambda doublings: at(doublings).held_out, start, highest, 0)
    is_biased = second < first + _GUARD_BIAS and not rows.are_independent
    if is_biased or max(map(regret, tried.values())) < _REGRET:
        return agreed
    return Choice(guess * 2.0**second, agreed.weight)


def _least(
    risk_of: Callable[[float], float], start: float, highest: float, refinements: int
) -> float:
    """The number of doublings at which a risk is least, by whole steps and then by parabolas."""
    risks = {start: risk_of(start)}
    while True:
        best = min(risks, key=risks.__getitem__)
        if not -_FURTHEST < best < highest:
            return best
        if not (untried := [each for each in (best + 1, best - 1) if each not in risks]):
            break
        risks[untried[0]] = risk_of(untried[0])
    for _ in range(refinements):  # the risk is too lopsided for one parabola through far points
        vertex, best = _vertex(risks), min(risks, key=risks.__getitem__)
        place = best + math.copysign(max(abs(vertex - best), 0.25), vertex - best)
        if min(risks) < place < max(risks):
            risks[place] = risk_of(place)
    return _vertex(risks)


def _vertex(risks: dict[float, float]) -> float:
    """The lowest point of the parabola through the least risk and its neighbour on either side."""
    places = sorted(risks)
    nth = places.index(min(risks, key=risks.__getitem__))
    near = places[nth - 1 : nth + 2]
    before, after = np.diff([risks[each] for each in near]) / np.diff(near)
    if after <= before:
        return near[1]
    vertex = (near[0] + near[1] - (near[2] - near[0]) * before / (after - before)) / 2
    return round(float(vertex) * _FINEST) / _FINEST
