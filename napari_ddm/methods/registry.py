"""From the `method` option to a method."""

from napari_ddm.methods.augmented_lagrangian import AugmentedLagrangian
from napari_ddm.methods.base import Method
from napari_ddm.methods.interface_multipliers import InterfaceMultipliers
from napari_ddm.methods.overlap import Overlap
from napari_ddm.methods.schur import Schur
from napari_ddm.methods.schwarz import Schwarz
from napari_ddm.methods.stitching import Stitching
from napari_ddm.methods.tearing import Tearing
from napari_ddm.models.base import Model

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Overlap,
        AugmentedLagrangian,
        InterfaceMultipliers,
        Schur,
        Tearing,
        Stitching,
        Schwarz,
    )
}


def suitable_methods(model: Model) -> list[str]:
    return [name for name, method in METHODS.items() if method._why_unsupported(model) is None]


def choose_method(method: object, model: Model) -> Method:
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
    return method
