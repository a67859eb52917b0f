"""Deconvolution's warnings that an image is not as the model assumes."""

from collections.abc import Sequence

import numpy as np

from napari_ddm.estimation.sample import Sample
from napari_ddm.models.blurred_energy import light_lost
from napari_ddm.models.capabilities import Message
from napari_ddm.models.channels import of_channel
from napari_ddm.models.deconvolution_weight import misfit_of
from napari_ddm.models.energy import Outcome

_MUCH_LIGHT = 0.05
_POOR_FIT = 0.006  # about what an aperture 5% too large leaves
_ONLY_NOISE = 1.02  # times the noise, by which an image without a specimen varies at most
_BEYOND_NOISE = 7  # standard deviations, which not even the tail of a few photons reaches
_FEWEST_PIXELS = 2**14  # of a sample whose noise is known to that 2%


def on_samples(samples: Sequence[Sample]) -> list[Message]:
    """Warnings for channels that hold only noise, and for those that their PSF does not explain."""
    messages = []
    for sample in samples:
        name = of_channel(sample.channel, len(samples))
        if _is_only_noise(sample):
            text = (
                f"{name}The image seems to have no light above its offset or an even background, "
                "so there is only noise to deconvolve. Is it the right channel?"
            )
            messages.append(Message(text, is_warning=True))
        elif misfit_of(sample) > _POOR_FIT:
            text = (
                f"{name}The PSF does not fit: it leaves {sample.psf_misfit:.1%} of the stack's "
                "light unexplained, so the result is smoothed more. Check the kind of microscope, "
                "its optics and the voxel size; fit the PSF to the stack; or measure it from "
                "beads. A stack that moved, flickered or is deconvolved already fits no PSF."
            )
            messages.append(Message(text, is_warning=True))
    return messages


def on_no_light(name: str, outcomes: Sequence[Outcome], floor: float) -> list[Message]:
    """A warning if a channel lies wholly or mostly below `floor`, which counts as darkness."""
    surveys = [each.survey for each in outcomes]
    low, high = min(each.low for each in surveys), max(each.high for each in surveys)
    if high <= floor:
        text = f"The image has no light above {floor:g}, so the result is flat."
    elif low < floor and np.median([np.median(each.values) for each in surveys]) < 2 * floor - high:
        text = f"Most of the image lies far below {floor:g}, and counts as darkness."
    else:
        return []
    if low < floor:
        text += (
            " Its pixels are negative: add a constant first, such as 32768 for signed 16 bits."
            if low < 0
            else " Its pixels are below the background or the offset: give a lower one."
        )
    return [Message(name + text, is_warning=True)]


def on_lost_light(name: str, outcomes: Sequence[Outcome]) -> list[Message]:
    """A warning if the regulariser has taken much of a channel's light."""
    if (lost := float(np.mean([*map(light_lost, outcomes)]))) <= _MUCH_LIGHT:
        return []
    text = (
        f"{name}The result lacks about {lost:.0%} of the light. Small dim objects lose the most, "
        "so measure their intensity in the image, or lower the strength."
    )
    return [Message(text, is_warning=True)]


def _is_only_noise(sample: Sample) -> bool:
    pixels = sample.candidates.patches if sample.candidates else sample.patches
    if pixels.size < _FEWEST_PIXELS or not (noise := sample.mean_noise):
        return False
    is_even = pixels.std(dtype=float) < _ONLY_NOISE * noise
    return bool(is_even and pixels.max() - pixels.mean(dtype=float) < _BEYOND_NOISE * noise)
