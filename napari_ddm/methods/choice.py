"""From the `method` option to a method."""

from napari_ddm.methods.augmented_lagrangian import AugmentedLagrangian
from napari_ddm.methods.base import Method
from napari_ddm.methods.overlap import Overlap

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Overlap, AugmentedLagrangian)
}


def choose_method(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method must be a name or an instance from napari_ddm.methods, not {method!r}."
        )
    if method not in METHODS:
        raise ValueError(f"There is no method {method!r}. Choose from: {', '.join(METHODS)}.")
    return METHODS[method]()
