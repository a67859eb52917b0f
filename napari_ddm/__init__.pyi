from . import methods, psf
from .gui.masks import mask_from
from .gui.streaming import stream
from .io.opening import open_image
from .models.chan_vese import ChanVese
from .models.deconvolution import Deconvolution
from .models.hessian_l2 import HessianL2
from .models.inpainting import Inpainting
from .models.l1 import TVL1, HessianL1
from .models.poisson import Poisson
from .models.rof import ROF
from .solver.api import iterate, solve
from .solver.result import Result

__all__ = [
    "ROF",
    "TVL1",
    "ChanVese",
    "Deconvolution",
    "HessianL1",
    "HessianL2",
    "Inpainting",
    "Poisson",
    "Result",
    "iterate",
    "mask_from",
    "methods",
    "open_image",
    "psf",
    "solve",
    "stream",
]
