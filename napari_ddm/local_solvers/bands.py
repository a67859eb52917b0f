"""The order in which threads take a scaled gradient step over a tile, band by band.

Each thread has a run of rows, or in 2D of planes, which it takes in bands that fit the cache. The
duals trail the pixels by one. Those beside a cut between threads read the new pixels of both, and
are read by the steps of both, so they wait until all threads are done.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from ddm_kernels.layout import aligned_zeros
from ddm_kernels.scaled import Scratch
from numpy.typing import NDArray

_BAND_BYTES = 2**18  # of a band's plane, which is to stay in the cache
_THINNEST_BAND = 12  # rows
_LEAST_PIXELS = 2**15  # for a thread; fewer take less time than handing them over
_READ_ACROSS = 2  # rows on each side of a cut that the duals beside it read


class Bands(NamedTuple):
    """The arguments of `step_bands`: each thread's bands, those at the cuts, and their scratch."""

    of_threads: list[NDArray[np.intp]]
    at_cuts: NDArray[np.intp]
    scratch: Scratch


def bands_of(state: NDArray[Any], threads: int) -> Bands:
    """Cut a tile's state array into bands, for at most so many threads."""
    planes, rows, _, pitch = state.shape
    length = rows if rows > 1 else planes
    threads = max(min(threads, length // _THINNEST_BAND, planes * rows * pitch // _LEAST_PIXELS), 1)
    height = max(_BAND_BYTES // state[0, 0].nbytes, _THINNEST_BAND) if rows > 1 else length
    ring = _READ_ACROSS + (height if rows > 1 else 1)

    def band(pixels: tuple[int, int], duals: tuple[int, int]) -> tuple[int, ...]:
        if rows > 1:
            return 0, planes, *pixels, 0, planes, *duals
        return *pixels, 0, 1, *duals, 0, 1

    cuts = [length * n // threads for n in range(threads + 1)]
    of_threads, slots = [], list[int]()
    for first, stop in itertools.pairwise(cuts):
        ends = [*range(first, stop, height), stop]
        trailing = [first + (first > 0), *(end - (end < length) for end in ends[1:])]
        pairs = zip(itertools.pairwise(ends), itertools.pairwise(trailing), strict=True)
        of_threads.append(np.array([band(*pair) for pair in pairs], np.intp))
        base, later = max(slots, default=-1) + 1, range(stop - first - _READ_ACROSS)
        own = [*range(_READ_ACROSS), *(_READ_ACROSS + n % ring for n in later)]
        slots += [base + slot for slot in own[: stop - first]]
    at_cuts = np.array([band((cut, cut), (cut - 1, cut + 1)) for cut in cuts[1:-1]], np.intp)

    places, size = np.array(slots, np.intp) * 2 * pitch, (max(slots) + 1) * 2 * pitch
    others = np.arange(planes if rows > 1 else 1, dtype=np.intp) * size
    values = aligned_zeros((len(others) * size,), state.dtype)
    scratch = Scratch(values, others, places) if rows > 1 else Scratch(values, places, others)
    return Bands(of_threads, at_cuts.reshape(-1, 8), scratch)
