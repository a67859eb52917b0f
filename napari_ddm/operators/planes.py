"""A buffer of planes, whose lines are multiplied by sparse matrices in place."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from ddm_kernels.lanes import LANES
from ddm_kernels.layout import aligned_zeros
from ddm_kernels.transforms import GROUP, STRIP, Factors, transform
from numpy.typing import NDArray
from scipy import fft, sparse

from napari_ddm.operators.idle_threads import in_parts

_CACHE_WAY = 1024  # bytes. Rows that lie a multiple of this apart compete for the cache
_PLANES_FOR_A_THREAD = 4  # with fewer, threads share the lines of each plane


class LineOperator(Protocol):
    """A linear map of the first `length` values of a line. Equal ones hash alike."""

    @property
    def length(self) -> int: ...

    def __hash__(self) -> int: ...

    def factors(self) -> list[Any]:
        """The square sparse matrices that, applied in turn, make it up."""


class Planes:
    """A stack of zeros, `values`, within an array that is `padded` for the kernels.

    There is room for at least `overhang` more values after each row.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], overhang: int = 0) -> None:
        pitch = _rounded_up(shape[2] + overhang, STRIP)
        pitch += STRIP * (pitch * dtype.itemsize % _CACHE_WAY == 0)
        self.padded = aligned_zeros((shape[0], _rounded_up(shape[1], LANES), pitch), dtype)
        self.values = self.padded[:, : shape[1], : shape[2]]
        self.flat = self.padded.reshape(shape[0], -1)  # each plane as one row

    def multiply(
        self, along_y: LineOperator, along_x: LineOperator, some: slice = slice(None)
    ) -> NDArray[Any]:
        """Apply an operator along each axis of `some` planes, and return their values."""
        _multiply(self.padded[some], (along_y.length, along_x.length), along_y, along_x)
        return self.values[some]

    def multiply_across(self, along_z: LineOperator) -> None:
        """Apply an operator along the first axis, from plane to plane."""
        _multiply(self.flat[None], self.flat.shape, along_z, None)


def _multiply(
    padded: NDArray[Any], shape: tuple[int, ...], down: LineOperator, along: LineOperator | None
) -> None:
    """Apply operators down the columns and along the rows of planes, on the threads that idle."""
    factors, buffer_size, ends = _plan(down, along, padded.dtype)
    threads = fft.get_workers()
    shares = 1 if len(padded) >= _PLANES_FOR_A_THREAD * threads else threads

    def work(jobs: NDArray[np.intp], start: int, stop: int) -> None:
        buffers, each = aligned_zeros((2, buffer_size), padded.dtype), jobs.shape[1]
        transform(padded, factors, jobs, buffers, start * each, stop * each)

    for jobs in _jobs(len(padded), shape, ends, shares):
        in_parts(functools.partial(work, jobs), len(jobs), padded.size // 4)


@functools.lru_cache(maxsize=64)
def _plan(
    down: LineOperator, along: LineOperator | None, dtype: np.dtype[Any]
) -> tuple[Factors, int, tuple[int, ...]]:
    """The factors for rows and then for columns, a buffer's size, and where each set ends."""
    of_rows, of_columns = along.factors() if along else [], down.factors()
    spare_row = _rounded_up(max(down.length, along.length if along else 0), LANES)
    factors = _packed(of_rows + of_columns, spare_row, dtype)
    return factors, (spare_row + 1) * STRIP, (0, len(of_rows), len(of_rows) + len(of_columns))


@functools.lru_cache(maxsize=64)
def _jobs(
    planes: int, shape: tuple[int, ...], ends: tuple[int, ...], shares: int
) -> list[NDArray[np.intp]]:
    """Tables of the kernel's jobs, to be done in turn. Threads split a table's first axis."""
    tables = []
    for is_of_rows, (lines, length), span in (1, shape, ends[:2]), (0, shape[::-1], ends[1:]):
        strips = -(-lines // STRIP)
        cuts = [strips * n // shares * STRIP for n in range(shares + 1)]
        if span[0] < span[1]:
            jobs = [
                [(plane, is_of_rows, length, cuts[n], min(cuts[n + 1], lines), *span)]
                for plane in range(planes)
                for n in range(shares)
            ]
            tables.append(np.array(jobs, np.intp))
    # A thread that has a whole plane does both axes while it is in the cache.
    return [np.concatenate(tables, axis=1)] if shares == 1 else tables


def _packed(matrices: Sequence[Any], spare_row: int, dtype: np.dtype[Any]) -> Factors:
    """Sparse matrices as the kernel reads them. A group that lacks rows writes to `spare_row`."""
    groups, columns, weights = zip(*(_grouped(each, spare_row) for each in matrices), strict=True)
    first_groups, first_columns = (
        np.cumsum([0, *map(len, each)], dtype=np.int32) for each in (groups, columns)
    )
    return Factors(
        first_groups,
        np.ascontiguousarray(np.concatenate(groups), np.int32),
        first_columns,
        np.concatenate(columns).astype(np.int32),
        np.ascontiguousarray(np.concatenate(weights), dtype),
    )


def _grouped(matrix: Any, spare_row: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """One matrix's groups, columns and weights; see `Factors`. A group stays within a block."""
    from scipy.sparse import csgraph  # which is slow to import

    entries, length = sparse.coo_array(matrix), matrix.shape[0]
    links = np.ones(entries.nnz), (entries.row, entries.col + length)
    graph = sparse.coo_array(links, (2 * length, 2 * length))
    blocks = csgraph.connected_components(graph, directed=False)[1][:length]
    sizes, order = np.bincount(blocks), np.argsort(blocks, kind="stable")
    padding = -sizes % GROUP
    slots = np.empty(length, np.int64)
    slots[order] = np.arange(length) + (padding.cumsum() - padding)[blocks[order]]
    rows = np.full(length + padding.sum(), spare_row)
    rows[slots] = np.arange(length)

    group, member = np.divmod(slots[entries.row], GROUP)
    pairs, numbers = np.unique(group * length + entries.col, return_inverse=True)
    weights = np.zeros((len(pairs), GROUP))
    weights[numbers, member] = entries.data
    counts = np.bincount(pairs // length, minlength=len(rows) // GROUP)
    return np.column_stack([counts, rows.reshape(-1, GROUP)]), pairs % length, weights


def _rounded_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple
