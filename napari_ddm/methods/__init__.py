"""The ways for subdomains to agree. Pass one as `method=` to set its own parameters."""

from napari_ddm.methods.augmented_lagrangian import AugmentedLagrangian
from napari_ddm.methods.interface_multipliers import InterfaceMultipliers
from napari_ddm.methods.overlap import Overlap
from napari_ddm.methods.schur import Schur
from napari_ddm.methods.schwarz import Schwarz
from napari_ddm.methods.stitching import Stitching
from napari_ddm.methods.tearing import Tearing

# Lists of methods have this order.
__all__ = [  # noqa: RUF022
    "Overlap",
    "AugmentedLagrangian",
    "InterfaceMultipliers",
    "Schur",
    "Tearing",
    "Stitching",
    "Schwarz",
]
