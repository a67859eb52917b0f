"""The bounded, seeded sample of an image from which automatic values are chosen.

Candidates depend on nothing but the image's shape. Those with structure are then more likely to be
kept, so that a few objects in a large empty background are not missed.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_ddm.estimation.sample import Sampling

_MOST_CANDIDATE_PIXELS = 2**21  # more would find rarer objects, and take longer to read


def pick_patches(
    shape: tuple[int, ...],
    edges: tuple[int, ...],
    slices: int = 1,
    *,
    most: float = math.inf,
    most_along_an_axis: float = math.inf,
    in_pairs: bool = False,
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Patches on an even grid over each slice: their slices' numbers, and their first pixels.

    They come in the grid's order. If it has more than `most`, a seeded draw chooses among them;
    `in_pairs`, it takes each place from two neighbouring slices.
    """
    counts = [
        int(min(-(-n // edge), most_along_an_axis)) for n, edge in zip(shape, edges, strict=True)
    ]
    in_a_slice = math.prod(counts)
    wanted = int(min(slices * in_a_slice, most))
    together = 2 if in_pairs and slices > 1 and 1 < wanted < slices * in_a_slice else 1
    available = slices // together * in_a_slice
    random = np.random.default_rng(0)
    chosen = random.choice(available, min(wanted // together, available), replace=False)
    groups, places = np.divmod(chosen, in_a_slice)
    drawn = [(together * groups + nth) * in_a_slice + places for nth in range(together)]
    owners, *positions = np.unravel_index(np.sort(drawn, axis=None), (slices, *counts))
    gaps = np.maximum(np.add(counts, -1), 1)
    return owners, np.transpose(positions) * np.subtract(shape, edges) // gaps


def candidates(
    shape: tuple[int, ...], slices: int, sampling: Sampling
) -> tuple[NDArray[Any], NDArray[Any], tuple[int, ...]]:
    """The patches that a channel's sample is drawn from: as `pick_patches`, and their shape."""
    edges, room = list(shape), float(sampling.patch_pixels[len(shape) - 2])
    if math.prod(shape) > sampling.budget(shape, slices):
        for done, axis in enumerate(np.argsort(shape, kind="stable")):
            edge = room ** (1 / (len(shape) - done))
            if shape[axis] >= 1.5 * edge:
                edges[axis] = fft.next_fast_len(round(edge), real=True)
            room /= edges[axis]
    most = _MOST_CANDIDATE_PIXELS // math.prod(edges)
    # The difference between neighbouring frames shows the noise.
    return *pick_patches(shape, tuple(edges), slices, most=most, in_pairs=True), tuple(edges)


def successive(owners: NDArray[Any], starts: NDArray[Any]) -> NDArray[np.intp]:
    """The numbers of the candidates that lie at one place in an even slice and in the next."""
    keys = np.column_stack([owners // 2, starts])
    order = np.lexsort(keys.T)
    first = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    return np.column_stack([order[first], order[first + 1]])


def kept(patches: NDArray[Any], budget: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Choose patches within a pixel budget. Return their numbers, and how many each stands for."""
    count = max(int(budget // patches[0].size), 1)
    if len(patches) <= count:
        return np.arange(len(patches)), np.ones(len(patches))
    low, span = float(patches.min()), float(patches.max()) - float(patches.min()) or 1
    batches = np.array_split(patches.reshape(len(patches), -1), patches.size // 2**16 + 1)
    spreads = np.concatenate([((part.astype(float) - low) / span).var(axis=1) for part in batches])
    structure = np.sqrt(spreads - spreads.min())
    appeal = structure + (0.25 * structure.mean() or 1)
    chances = count * appeal / appeal.sum()
    while chances.max() > 1:  # none can be more than certain; the others share what is left
        unsure = chances < 1
        chances = np.where(unsure, appeal * (count - np.sum(~unsure)) / appeal[unsure].sum(), 1)
    order = np.argsort(spreads, kind="stable")
    chosen = np.sort(order[np.searchsorted(chances[order].cumsum(), np.arange(count) + 0.5)])
    return chosen, 1 / chances[chosen]
