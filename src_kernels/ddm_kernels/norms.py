"""Pointwise norms N(g) of a derivative g, as the primal-dual sweep needs them.

N(g) is the largest ⟨extend(g), p⟩ over a unit ball of duals p. Each norm has:

- `extend`: g, with any constant component that smoothing adds;
- `project`: the nearest point of that ball;
- `length`: N(g);
- `pairing`: the lower bound on N(g) that a dual gives.
"""

from typing import NamedTuple

from ddm_kernels.compilation import kernel, term
from ddm_kernels.lanes import (
    Lanes,
    absolute,
    all_but_last,
    components,
    join,
    largest,
    last,
    maximum,
    minimum,
    pair_sums,
    shrinkage,
    smallest,
    sqrt,
    total,
    where_greater,
)

_NEWTON_STEPS = 5  # fewer would be faster, and leave the projection less exact


@term
class Euclidean(NamedTuple):
    """The length ‖g‖₂."""

    unused: int = 0

    def extend(self, g: Lanes) -> Lanes:
        return g

    def project(self, p: Lanes) -> Lanes:
        return p * shrinkage(total(p * p))

    def length(self, g: Lanes) -> Lanes:
        return sqrt(total(g * g))

    def pairing(self, g: Lanes, p: Lanes) -> Lanes:
        return total(g * p)


@term
class Manhattan(NamedTuple):
    """The sum of absolute values, ‖g‖₁."""

    unused: int = 0

    def extend(self, g: Lanes) -> Lanes:
        return g

    def project(self, p: Lanes) -> Lanes:
        return _clip(p, 1)

    def length(self, g: Lanes) -> Lanes:
        return total(absolute(g))

    def pairing(self, g: Lanes, p: Lanes) -> Lanes:
        return total(g * p)


@term
class SmoothEuclidean(NamedTuple):
    """The smoothed length √(‖g‖₂² + root_beta²)."""

    root_beta: float

    def extend(self, g: Lanes) -> Lanes:
        return join(g, self.root_beta)

    def project(self, p: Lanes) -> Lanes:
        return Euclidean(0).project(p)

    def length(self, g: Lanes) -> Lanes:
        return Euclidean(0).length(self.extend(g))

    def pairing(self, g: Lanes, p: Lanes) -> Lanes:
        p = all_but_last(p)
        return total(g * p) + self.root_beta * _room_left(total(p * p))


@term
class SmoothManhattan(NamedTuple):
    """The smoothed sum √(‖g‖₁² + root_beta²), whose duals (p, q) obey ‖p‖∞² + q² ≤ 1."""

    root_beta: float

    def extend(self, g: Lanes) -> Lanes:
        return join(g, self.root_beta)

    def project(self, p: Lanes) -> Lanes:
        # With multiplier m, the nearest point clips p at a level t(m) and has s = q / (1 + m).
        # 1 / √(t² + s²) is concave in m, so Newton's steps from 0 rise to where it is 1.
        p, q = all_but_last(p), last(p)
        sizes, multiplier = absolute(p), q * 0
        for _ in range(_NEWTON_STEPS):
            level, divisor = _clipping_level(sizes, multiplier)
            s = q / (1 + multiplier)
            square = level * level + s * s
            slope = level * level / divisor + s * s / (1 + multiplier)
            step = (sqrt(square) - 1) * square / slope
            multiplier = multiplier + where_greater(square, 1, step, 0)
        level = _clipping_level(sizes, multiplier)[0]
        level_and_s = Euclidean(0).project(join(level, q / (1 + multiplier)))
        return join(_clip(p, all_but_last(level_and_s)), last(level_and_s))

    def length(self, g: Lanes) -> Lanes:
        return Euclidean(0).length(self.extend(total(absolute(g))))

    def pairing(self, g: Lanes, p: Lanes) -> Lanes:
        p = all_but_last(p)
        return total(g * p) + self.root_beta * _room_left(largest(p * p))


@kernel
def _clip(p: Lanes, level: Lanes) -> Lanes:
    return minimum(maximum(p, 0 - level), level)


@kernel
def _room_left(square: Lanes) -> Lanes:
    """The largest last component that keeps a dual vector in its ball, given the others."""
    return sqrt(maximum(1 - square, 0))


@kernel
def _clipping_level(sizes: Lanes, multiplier: Lanes) -> tuple[Lanes, Lanes]:
    """The threshold max over k ≤ 4 of (Σ k largest sizes) / (k + multiplier), and its divisor."""
    count = components(sizes)
    one = largest(sizes) / (1 + multiplier)
    most = (total(sizes) - smallest(sizes)) / (count - 1 + multiplier)
    every = total(sizes) / (count + multiplier)
    level = maximum(one, maximum(most, every))
    clipped = where_greater(level, one, where_greater(level, most, count, count - 1), 1)
    if count == 4:
        two = largest(pair_sums(sizes)) / (2 + multiplier)
        level, clipped = maximum(level, two), where_greater(two, level, 2, clipped)
    return level, clipped + multiplier
