"""The choice of where to cut an image."""

import itertools
import math
from collections.abc import Callable

from napari_ddm.tiling.boxes import Reach
from napari_ddm.tiling.grid import Grid

# A tile of this size takes some 50 ms a round: small enough to share out and to interrupt.
_USUAL_TILE_PIXELS = 2**22
# ... but tiles grow to this many overlaps along each axis, or overlap would dominate in 3D.
_OVERLAPS_IN_AN_EDGE = 18
# The fixed costs of a tile and of a row in a round, in pixels that would take as long.
_TILE_COST, _ROW_COST = 20_000, 32
# Thinner cores would fit in less memory, and be nearly all overlap.
_THINNEST_CORE, _LEAST_CORE_TO_OVERLAP = 8, 0.5
_MOST_FITTING = 3  # grids that are compared, once tiles fit


def regular_grid(shape: tuple[int, ...], edges: tuple[int, ...], overlap: Reach) -> Grid:
    """A grid of cores with the given edges; the last along an axis takes what is left."""
    cuts = tuple((*range(0, n, edge), n) for n, edge in zip(shape, edges, strict=True))
    return Grid(cuts, overlap)


def plan_grid(
    shape: tuple[int, ...],
    overlap: Reach,
    workers: int,
    problems: int = 1,
    chunks: tuple[int, ...] | None = None,
    cut_axes: int = 3,
) -> Grid:
    """The grid on which `workers` finish a round of `problems` such images soonest.

    Only the first `cut_axes` axes are cut.
    """
    edges = (max(width, 1) * _OVERLAPS_IN_AN_EDGE for width in overlap.widths)
    largest = max(_USUAL_TILE_PIXELS, math.prod(edges))
    fewest = math.ceil(math.prod(shape) / largest)

    def round_time(counts: tuple[int, ...]) -> tuple[bool, float]:
        cores = [math.ceil(n / count) for n, count in zip(shape, counts, strict=True)]
        *rows, columns = (
            core + width * min(count - 1, 2) / 2
            for core, width, count in zip(cores, overlap.widths, counts, strict=True)
        )
        tiles = math.prod(counts) * problems
        work = math.ceil(tiles / workers) * math.prod(rows) * (columns + _ROW_COST)
        return math.prod(cores) > largest, work + _TILE_COST * tiles

    most_pieces = tuple(n if axis < cut_axes else 1 for axis, n in enumerate(shape))
    counts = min(_candidate_counts(most_pieces, 2 * max(fewest, workers)), key=round_time)
    chunks = chunks or (1,) * len(shape)
    return Grid(tuple(map(_even_cuts, shape, counts, chunks)), overlap)


def fitting_grid(
    shape: tuple[int, ...], overlap: Reach, fits: Callable[[tuple[int, ...]], bool], fewest: int
) -> Grid | None:
    """A grid of at least `fewest` tiles, cut about as often as it takes for each domain to fit.

    A few more cuts are made where that many workers then finish sooner. None if cores would have
    to be much thinner than their overlap.
    """
    counts, times = [1] * len(shape), dict[tuple[int, ...], int]()
    while True:
        cores = [math.ceil(n / count) for n, count in zip(shape, counts, strict=True)]
        rims = [
            (0, max(before, after), before + after)[min(count, 3) - 1]
            for before, after, count in zip(overlap.before, overlap.after, counts, strict=True)
        ]
        domain = tuple(map(min, shape, map(sum, zip(cores, rims, strict=True))))
        # A cut costs its overlap, and one across rows shortens them too.
        costs = [*overlap.widths[:-1], overlap.widths[-1] + _ROW_COST / 4]
        gains = [
            core / cost * (core > _THINNEST_CORE) for core, cost in zip(cores, costs, strict=True)
        ]
        exhausted = max(gains) < _LEAST_CORE_TO_OVERLAP
        tiles = math.prod(counts)
        if fits(domain) and (exhausted or tiles >= fewest):
            times[tuple(counts)] = math.ceil(tiles / fewest) * math.prod(domain)
        if exhausted or len(times) == _MOST_FITTING or (times and tiles % fewest == 0):
            break
        axis = gains.index(max(gains))
        counts[axis] += counts[axis] // 64 + 1
    if not times:
        return None
    best = min(times, key=times.__getitem__)
    return Grid(tuple(map(_even_cuts, shape, best, [1] * len(shape))), overlap)


def _candidate_counts(shape: tuple[int, ...], most: int) -> list[tuple[int, ...]]:
    """Tile counts by axis that make at most `most` tiles in all; large counts are thinned out."""
    sizes = sorted({*range(1, 33), *(round(32 * 1.1**n) for n in range(100))})
    found: list[tuple[int, ...]] = [()]
    for length in shape:
        found = [
            (*counts, size)
            for counts in found
            for size in itertools.takewhile(min(length, most // math.prod(counts)).__ge__, sizes)
        ]
    return found


def _even_cuts(length: int, count: int, chunk: int) -> tuple[int, ...]:
    # Cuts move to chunk borders only where that leaves the tiles nearly even.
    unit = chunk if 4 * chunk <= length / count else 1
    return (*(round(i * length / count / unit) * unit for i in range(count)), length)
