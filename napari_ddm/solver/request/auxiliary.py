"""The small runs that serve a larger one: trials of a weight, and problems on a coarser grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

from napari_ddm.axis_names import default_axes
from napari_ddm.machine import usable_cores
from napari_ddm.models.base import Model
from napari_ddm.models.operation import Operation
from napari_ddm.solver.request.options import Request, make_request


class AuxiliaryResult(NamedTuple):
    """The result of a small run that serves a larger one."""

    image: NDArray[Any]
    depth: float  # of its holes, as in `Survey`
    duals: NDArray[Any] | None  # of a run with a tolerance
    model: Operation


class AuxiliaryRuns(NamedTuple):
    """A maker of small runs that serve `parent`: on this computer, and in its arithmetic."""

    parent: Request
    run: Callable[[Request], AuxiliaryResult]

    def request(self, image: NDArray[Any], model: Model, **options: Any) -> Request:
        workers = min(self.parent.workers or usable_cores(), usable_cores())
        usual = {"axes": default_axes(image.ndim), "tol": 0, "dtype": self.parent.dtype}
        return make_request(image, model, workers=workers, **usual | options)

    def solve(self, image: NDArray[Any], model: Model, **options: Any) -> AuxiliaryResult:
        return self.run(self.request(image, model, **options))
