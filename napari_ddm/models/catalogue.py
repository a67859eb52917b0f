"""Every model, by the name that the command line gives it."""

from napari_ddm.models.base import Model
from napari_ddm.models.chan_vese import ChanVese
from napari_ddm.models.deconvolution import Deconvolution
from napari_ddm.models.hessian_l2 import HessianL2
from napari_ddm.models.inpainting import Inpainting
from napari_ddm.models.l1 import TVL1, HessianL1
from napari_ddm.models.poisson import Poisson
from napari_ddm.models.rof import ROF

MODELS: dict[str, type[Model]] = {
    "rof": ROF,
    "hessian-l2": HessianL2,
    "poisson": Poisson,
    "deconvolution": Deconvolution,
    "tv-l1": TVL1,
    "hessian-l1": HessianL1,
    "inpainting": Inpainting,
    "chan-vese": ChanVese,
}
