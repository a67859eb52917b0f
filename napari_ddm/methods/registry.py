"""Every method by its name, and the choice of one from the `method` option."""

from napari_ddm import methods
from napari_ddm.methods.base import Method
from napari_ddm.methods.overlap import SHORTEST_ROUND
from napari_ddm.models.operation import Operation

METHODS: dict[str, type[Method]] = {
    method.name: method for method in map(vars(methods).__getitem__, methods.__all__)
}
FOR_ONE_TILE: Method = methods.Overlap(SHORTEST_ROUND)  # which has nothing to exchange


def suitable_methods(model: Operation) -> list[str]:
    return [name for name, method in METHODS.items() if method._why_unsupported(model) is None]


def choose_method(method: object, model: Operation, ndim: int = 2) -> Method:
    remedy = f"Choose from: {', '.join(suitable_methods(model))}."
    if isinstance(method, str):
        if method not in METHODS:
            raise ValueError(f"There is no method {method!r}. {remedy}")
        method = METHODS[method]()
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a name or an instance from napari_ddm.methods, not {method!r}."
        )
    if objection := method._why_unsupported(model):
        raise ValueError(
            f"The method {method.name!r} {objection}, so it cannot solve {model!r}. {remedy}"
        )
    if ndim == 4 and not method._solves_4d:
        raise ValueError(
            f"The method {method.name!r} solves along three axes at most, and a movie of stacks "
            "with a time_step has four. Use the method 'overlap', or keep the frames separate."
        )
    return method
