"""What the Workflow offers: steps by the names of their tasks, and whole jobs to start from."""

import re
from collections.abc import Collection, Sequence

from napari.layers import Image

from napari_ddm.gui.layer_files import channel_label, stated
from napari_ddm.io.metadata import Optics
from napari_ddm.models.operation import Operation
from napari_ddm.workflows.step import STEPS

# By their names in a recipe. The other models are in a submenu, under their own titles.
TASKS = {
    "hot-pixels": "Remove hot pixels",
    "hessian-l2": "Denoise",
    "deconvolution": "Deconvolve",
    "background": "Subtract background",
    "inpainting": "Fill in",
    "objects": "Find objects",
    "measure": "Measure",
}
FOCI = "Count foci in each nucleus"
JOBS = {
    "Denoise": ("hessian-l2",),
    "Deconvolve": ("deconvolution",),
    "Count nuclei": ("objects", "measure"),
    "Deconvolve and count nuclei": ("deconvolution", "objects", "measure"),
    FOCI: ("objects", "objects", "measure"),
}
GUESS = "is a guess. Check it under Channel."
_NUCLEAR_STAIN = re.compile(r"dapi|hoechst|nucle[iau]|h2b|draq|\bdna\b", re.IGNORECASE)
_BLUE = 0.485  # µm. The usual nuclear stains emit below it


def title_of(kind: type[Operation]) -> str:
    return next((title for name, title in TASKS.items() if STEPS[name] is kind), kind.title)


def likely_channel(layers: Sequence[Image], searched: Collection[int]) -> tuple[int, str]:
    """The channel to find objects in, and a warning if nothing suggests it.

    That is the nuclear stain's, or after the channels `searched`, the next fluorescent one.
    """
    optics = [
        own.channels[0].optics if (own := stated(n)) and own.channels else Optics() for n in layers
    ]
    free = [n for n in range(len(layers)) if n not in searched] or [0]
    free = [n for n in free if optics[n].microscope != "transmitted"] or free
    names = list(map(channel_label, layers))
    named = [n for n in free if _NUCLEAR_STAIN.search(names[n])]
    blue = [n for n in free if (optics[n].wavelength or _BLUE) < _BLUE]
    likely = ([] if searched else named or blue) or free
    doubt = f"The channel {names[likely[0]]!r} {GUESS}"
    return likely[0], doubt if likely[1:] else ""
