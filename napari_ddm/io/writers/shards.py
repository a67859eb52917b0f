"""The shape of a large zarr array's shards: files that each hold many chunks."""

import math
from collections.abc import Sequence

_FEWEST_FILES = 1024  # a writer takes up to eight at a time, and many writers should be busy
_MOST_BYTES = 2**28


def shard_shape(
    shape: Sequence[int], chunks: Sequence[int], axes: Sequence[Sequence[int]], most_chunks: int
) -> tuple[int, ...]:
    """Chunks doubled along the first group of `axes` in turn, and then along the next group."""
    shard = list(chunks)
    for group in axes:
        while short := [axis for axis in group if shard[axis] < shape[axis]]:
            if 2 * math.prod(shard) > most_chunks * math.prod(chunks):
                return tuple(shard)
            shard[min(short, key=lambda axis: shard[axis] / chunks[axis])] *= 2
    return tuple(shard)


def chunks_in_a_shard(chunks: int, chunk_bytes: int, memory: int) -> int:
    """For an array of so many chunks. A writer, with this `memory`, holds some shards' worth."""
    return max(min(chunks // _FEWEST_FILES, min(memory // 8, _MOST_BYTES) // chunk_bytes), 1)
