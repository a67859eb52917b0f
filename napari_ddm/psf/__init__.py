"""Point-spread functions: measured, Gaussian, or computed from the optics.

Each function returns an array that sums to 1, is centred at ``shape // 2`` and has the image's
voxel size: what a model's `psf` wants. Lengths are in µm, and axes in the order (z,) y, x.
"""

from napari_ddm.psf.beads import measured
from napari_ddm.psf.optical_models import confocal, gaussian, widefield
from napari_ddm.psf.stated_optics import for_image

__all__ = ["confocal", "for_image", "gaussian", "measured", "widefield"]
