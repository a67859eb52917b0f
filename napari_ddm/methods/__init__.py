"""How subdomains come to agree. Pass one of these as `method=` to set its own parameters."""

from napari_ddm.methods.augmented_lagrangian import AugmentedLagrangian
from napari_ddm.methods.overlap import Overlap

__all__ = ["AugmentedLagrangian", "Overlap"]
