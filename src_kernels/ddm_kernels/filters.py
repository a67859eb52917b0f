"""The kernels of a blurred data term: convolutions, and the step of its dual."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point
from ddm_kernels.lanes import (
    LANES,
    load,
    load_rows,
    maximum,
    minimum,
    pointer_to,
    prefetch,
    shifted,
    store,
    store_rows,
    zeros,
)
from ddm_kernels.layout import DATA
from ddm_kernels.rows import relaxed

_VECTORS = 8  # sums in flight, which hide the latency of adding
BLOCK = _VECTORS * LANES
_SOURCES = 4  # planes that are mixed in at once


@entry_point
def weighted_sum(
    source: NDArray[Any],
    distances: NDArray[np.intp],
    weights: NDArray[Any],
    target: NDArray[Any],
    start: int,
    stop: int,
) -> None:
    """Correlate a flattened, padded image of any dimension, in whole blocks from `start` on.

    target[i] ← Σ weights[t] · source[i + distances[t]].
    """
    pixels = pointer_to(source)
    block = zeros(pixels, _VECTORS)
    for i in range(start, stop, BLOCK):
        total = weights[0] * load_rows(pixels, i + distances[0], LANES, block)
        for tap in range(1, distances.size):
            total = total + weights[tap] * load_rows(pixels, i + distances[tap], LANES, block)
        store_rows(pointer_to(target), i, LANES, total)


@entry_point
def mix_planes(
    source: NDArray[Any],
    weights: NDArray[Any],
    diagonals: NDArray[np.intp],
    target: NDArray[Any],
    buffer: NDArray[Any],
    start: int,
    stop: int,
) -> None:
    """target[a, i] ← Σ weights[i // LANES, n, i % LANES] · source[b, i], over the planes b.

    Here n is `diagonals`[a − b + len(source) − 1], and −1 stands for a weight of 0. Planes are rows
    of whole blocks, and the target's may be the source's. Only the blocks from `start` to `stop`
    are worked on. The `buffer` holds `mixing_buffer_size` zeros.
    """
    (sources, length), targets = source.shape, len(target)
    used = pointer_to(diagonals)
    first, last = diagonals.size, 0
    for n in range(diagonals.size):
        if used[n] >= 0:
            first, last = min(first, n), n
    held, block = pointer_to(buffer), zeros(pointer_to(buffer), _VECTORS)
    sums = shifted(held, (sources + _SOURCES) * BLOCK)
    line = shifted(sums, (targets + _VECTORS + 1) * BLOCK)  # of the weights, by diagonal
    for at in range(start * BLOCK, stop * BLOCK, BLOCK):
        for b in range(sources):
            values = load_rows(pointer_to(source), b * length + at, LANES, block)
            store_rows(held, b * BLOCK, LANES, values)
        for i in range(0, BLOCK, LANES):
            own = shifted(pointer_to(weights), (at + i) * weights.shape[1])
            for n in range(first, last + 1):
                store(line, n * LANES, load(own, used[n] * LANES))
            asked = 0
            for a in range(0, targets, _VECTORS):
                top, total = a + sources - 1, block
                for b in range(max(top - last, 0), min(top + _VECTORS - first, sources), _SOURCES):
                    # Neighbouring planes share all their weights but one, which are read only once.
                    near, values = shifted(line, (top - b) * LANES), shifted(held, b * BLOCK + i)
                    for n in range(_SOURCES):
                        weight = load_rows(near, -n * LANES, LANES, block)
                        total = total + weight * load(values, n * BLOCK)
                    # The processor does not foresee reads from so many planes.
                    prefetch(pointer_to(source), min(asked, sources - 1) * length + at + BLOCK + i)
                    prefetch(own, (weights.shape[1] + asked) * LANES)
                    asked += 1
                store_rows(sums, a * BLOCK + i, BLOCK, total)
        for a in range(targets):
            values = load_rows(sums, a * BLOCK, LANES, block)
            store_rows(pointer_to(target), a * length + at, LANES, values)


def mixing_buffer_size(sources: int, targets: int) -> int:
    planes = sources + _SOURCES + targets + _VECTORS
    return (planes + 1) * BLOCK + planes * LANES


@entry_point
def ascend_absolute(
    state: NDArray[Any], field: int, blurred: NDArray[Any], sigma: float, relaxation: float
) -> None:
    """The dual step of ‖Au − f‖₁: q ← clip(q + σ · (blurred − f), −1, 1), for q in `field`.

    `blurred` has shape (planes, rows, columns). Its rows are read in whole lanes, past their end.
    """
    planes, rows, _, pitch = state.shape
    for z in range(planes):
        for y in range(rows):
            row, ahead = pointer_to(state[z, y]), pointer_to(blurred[z, y])
            f, q = shifted(row, DATA * pitch), shifted(row, field * pitch)
            for j in range(0, pitch - LANES, LANES):
                old = load(q, j)
                new = minimum(maximum(old + sigma * (load(ahead, j) - load(f, j)), -1), 1)
                store(q, j, relaxed(old, new, relaxation))
