"""The widgets that the manifest names: one for each model."""

from magicgui.widgets import CheckBox, Widget

from napari_ddm.gui.display import Look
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

    def _extra_controls(self) -> list[Widget]:
        self.invert = CheckBox(text="Objects are dark", tooltip="Give label 1 to the darker class.")
        self.relaxed = CheckBox(
            text="Show the relaxed field",
            tooltip="Add the field from 0 to 1 that the labels cut at ½. Grey marks doubt.",
        )
        return [self.invert, self.relaxed]

    def _look(self) -> Look:
        return Look(invert=self.invert.value, relaxed=self.relaxed.value)
