from . import methods as methods
from . import psf as psf
from .gui.masks import mask_from as mask_from
from .gui.streaming import stream as stream
from .io.opening import open_image as open_image
from .solver.api import iterate as iterate
from .solver.api import solve as solve
from .solver.jobs import attach as attach
from .solver.jobs import submit as submit
from .solver.result import Result as Result
from .solver.saving import save as save

__version__: str

# A line here registers a model: it gets a command and a widget. The menus have this order.
# isort: off
from .models.rof import ROF as ROF
from .models.hessian_l2 import HessianL2 as HessianL2
from .models.poisson import Poisson as Poisson
from .models.deconvolution import Deconvolution as Deconvolution
from .models.hot_pixels import HotPixels as HotPixels
from .models.l1 import TVL1 as TVL1, HessianL1 as HessianL1
from .models.inpainting import Inpainting as Inpainting
from .models.counted_objects import Objects as Objects
from .models.chan_vese import ChanVese as ChanVese
