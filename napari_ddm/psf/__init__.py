"""Point-spread functions: measured, Gaussian, computed from the optics, or fitted to a stack.

Each function returns an array that sums to 1, is centred at ``shape // 2`` and has the image's
voxel size: what a model's `psf` wants. Lengths are in µm, and axes in the order (z,) y, x.
"""

from napari_ddm.psf.from_image import fitted, for_image, measured
from napari_ddm.psf.optical_models import confocal, gaussian, widefield

__all__ = ["confocal", "fitted", "for_image", "gaussian", "measured", "widefield"]
