"""The result that a run returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_ddm.models.operation import Operation


class Record(NamedTuple):
    """One entry of a run's convergence history: iterations, energy, duality gap and seconds."""

    iterations: int
    energy: float
    gap: float | None
    seconds: float


class Result:
    """The outcome of a run, or its state after a round.

    Attributes
    ----------
    image : ndarray
        In the input's shape and intensity units, never rescaled or clipped. For a segmentation,
        the relaxed field, from 0 to 1. With `out`, a dask array that reads the file, which for a
        segmentation holds the labels.
    labels : ndarray of integers
        For a segmentation only: 1 in the brighter class, and 0 elsewhere. For `Objects`, each
        object's number; or 1 in all of them, until the run has ended.
    table : dict of ndarray
        For `Objects` only: a row for each object. ``pandas.DataFrame(result.table)`` takes it.
    energy : float
        The model's energy of `image`, summed over channels and times.
    gap : float or None
        A bound on (energy − minimum) ÷ energy, from duality; None with a PSF. With several channels
        or times, the worst. For `HessianL1`, and `Poisson` or `Inpainting` with the Hessian, it
        assumes that no pixel is further from the minimiser than the image's range. Both L1
        models assume a shorter distance where a few pixels lie far from all the others.
    error_bound : float or None
        For `ROF` and `HessianL2`, a proven bound on the root-mean-square difference between `image`
        and the exact minimiser, in intensity units. With several channels or times, the worst.
    iterations : int
        Steps taken. With several channels or times, the most that any took.
    converged : bool
        Whether `gap` reached `tol`; with a PSF, whether the energy settled to within `tol`, or
        with an open border the picture.
    history : tuple
        For each round so far, a named tuple of `iterations`, `energy`, `gap` and `seconds`.
    model : model
        The model, with its automatic values filled in.

    Examples
    --------
    >>> import numpy as np, napari_ddm as ddm
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> result = ddm.solve(noisy, ddm.ROF())
    >>> result.image.shape, result.gap <= 1e-3
    ((64, 64), True)
    """

    _expected_steps: int | None = None  # in all, where no gap tells
    # With an open border, the image that the result would give, and NaN where there is no data.
    _fit: NDArray[Any] | None = None
    _notes: dict[str, Any] | None = None  # what a file of it records
    _labels: Any = None  # of numbered objects
    _table: dict[str, NDArray[Any]] | None = None

    def __init__(
        self,
        fetch: Callable[[], NDArray[Any]],
        records: list[Record],
        model: Operation,
        error_bound: float | None,
        converged: bool,
    ) -> None:
        self._fetch: Callable[[], NDArray[Any]] | None = fetch
        self._image: NDArray[Any] | None = None
        self._records, self._rounds = records, len(records)  # shared with later results
        self.iterations, self.energy, self.gap, _ = records[-1]
        self.model, self.error_bound, self.converged = model, error_bound, converged

    @property
    def image(self) -> NDArray[Any]:
        self._fetch_now()
        if self._image is None:
            raise RuntimeError(
                "The run has moved on from this update, and its image is too large to be kept "
                "unasked. Read update.image before asking iterate() for the next update."
            )
        return self._image

    @property
    def labels(self) -> NDArray[Any]:
        if not self.model._result_kind.labels:
            raise AttributeError(f"{type(self.model).__name__} does not segment, so has no labels.")
        return labels_of(self.image) if self._labels is None else self._labels

    @property
    def table(self) -> dict[str, NDArray[Any]]:
        if self._table is None:
            is_early = self.model._result_kind.numbered
            raise AttributeError(
                "Objects are measured only once the run has ended."
                if is_early
                else f"{type(self.model).__name__} counts no objects, so has no table."
            )
        return self._table

    @property
    def history(self) -> tuple[Record, ...]:
        return tuple(self._records[: self._rounds])

    def _fetch_now(self) -> None:
        """Fetch the image from the workers, if they still have it."""
        if self._fetch:
            self._image, self._fetch = self._fetch(), None

    def _expire(self) -> None:
        self._fetch = None

    def __getstate__(self) -> dict[str, Any]:
        self._fetch_now()
        return self.__dict__

    def __repr__(self) -> str:
        gap = None if self.gap is None else f"{self.gap:.2g}"
        return (
            f"Result(model={self.model!r}, iterations={self.iterations}, energy={self.energy:.6g}, "
            f"gap={gap}, converged={self.converged})"
        )


def labels_of(field: NDArray[Any]) -> NDArray[np.uint8]:
    return (field > 0.5).view(np.uint8)
