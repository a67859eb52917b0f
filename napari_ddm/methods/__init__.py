"""How subdomains come to agree. Pass one of these as `method=` to set its own parameters."""

from napari_ddm.methods.augmented_lagrangian import AugmentedLagrangian
from napari_ddm.methods.interface_multipliers import InterfaceMultipliers
from napari_ddm.methods.overlap import Overlap
from napari_ddm.methods.schur import Schur
from napari_ddm.methods.schwarz import Schwarz
from napari_ddm.methods.stitching import Stitching
from napari_ddm.methods.tearing import Tearing

__all__ = [
    "AugmentedLagrangian",
    "InterfaceMultipliers",
    "Overlap",
    "Schur",
    "Schwarz",
    "Stitching",
    "Tearing",
]
