"""The widgets that the manifest names: one for each model."""

from napari_ddm.gui.model_widget import ModelWidget
from napari_ddm.models.chan_vese import ChanVese
from napari_ddm.models.deconvolution import Deconvolution
from napari_ddm.models.hessian_l2 import HessianL2
from napari_ddm.models.inpainting import Inpainting
from napari_ddm.models.l1 import TVL1, HessianL1
from napari_ddm.models.poisson import Poisson
from napari_ddm.models.rof import ROF


class ROFWidget(ModelWidget):
    model = ROF


class HessianL2Widget(ModelWidget):
    model = HessianL2


class PoissonWidget(ModelWidget):
    model = Poisson


class DeconvolutionWidget(ModelWidget):
    model = Deconvolution


class TVL1Widget(ModelWidget):
    model = TVL1


class HessianL1Widget(ModelWidget):
    model = HessianL1


class InpaintingWidget(ModelWidget):
    model = Inpainting


class ChanVeseWidget(ModelWidget):
    model = ChanVese
