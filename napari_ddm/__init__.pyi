from . import methods as methods
from . import psf as psf
from .api import iterate as iterate
from .api import measure as measure
from .api import save as save
from .api import solve as solve
from .gui.masks import mask_from as mask_from
from .gui.streaming import stream as stream
from .io.readers.opening import open_image as open_image
from .solver.result import Result as Result
from .workflows.jobs import attach as attach
from .workflows.jobs import submit as submit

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
from .models.background import Background as Background
from .models.chan_vese import ChanVese as ChanVese
