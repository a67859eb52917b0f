"""The kernels of a blurred data term: convolutions, and the step of its dual."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddm_kernels.compilation import entry_point
from ddm_kernels.lanes import (
    LANES,
    join,
    load,
    load_rows,
    maximum,
    minimum,
    pointer_to,
    shifted,
    store,
    store_rows,
)
from ddm_kernels.layout import DATA
from ddm_kernels.rows import relaxed

BLOCK = 8 * LANES  # eight sums in flight hide the latency of adding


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
    two = join(load(pixels, start), 0)
    block = join(join(two, two), join(two, two))
    for i in range(start, stop, BLOCK):
        total = weights[0] * load_rows(pixels, i + distances[0], LANES, block)
        for tap in range(1, distances.size):
            total = total + weights[tap] * load_rows(pixels, i + distances[tap], LANES, block)
        store_rows(pointer_to(target), i, LANES, total)


@entry_point
def mix_planes(
    source: NDArray[Any],
    weights: NDArray[Any],
    rows: NDArray[np.intp],
    target: NDArray[Any],
    start: int,
    stop: int,
) -> None:
    """target[a, i] ← Σ weights[i // BLOCK, rows[a, b], i % BLOCK] · source[b, i], over planes b.

    A row of −1 is a weight of 0. Planes are rows of whole blocks, and the target's may be the
    source's. Only the blocks from `start` to `stop` are worked on.
    """
    (targets, sources), length = rows.shape, source.shape[1]
    copies, spans = np.empty((sources, BLOCK), source.dtype), np.zeros((targets, 2), np.intp)
    for a in range(targets):
        for b in range(sources):
            if rows[a, b] >= 0:
                spans[a, 0], spans[a, 1] = spans[a, 0] if spans[a, 1] else b, b + 1
    held, two = pointer_to(copies), join(load(pointer_to(weights), 0), 0)
    block = join(join(two, two), join(two, two))
    for at in range(start * BLOCK, stop * BLOCK, BLOCK):
        own = shifted(pointer_to(weights), at * weights.shape[1])
        for b in range(sources):
            values = load_rows(pointer_to(source), b * length + at, LANES, block)
            store_rows(held, b * BLOCK, LANES, values)
        for a in range(targets):
            total = load_rows(own, 0, LANES, block) * 0
            for b in range(spans[a, 0], spans[a, 1]):
                weight = load_rows(own, rows[a, b] * BLOCK, LANES, block)
                total = total + weight * load_rows(held, b * BLOCK, LANES, block)
            store_rows(pointer_to(target), a * length + at, LANES, total)
    copies[0, 0] = 0  # keeps the array alive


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
