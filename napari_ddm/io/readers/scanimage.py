"""ScanImage's TIFFs, whose pages run through channels, frames, slices and volumes."""

import contextlib
import math
import struct
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from napari_ddm.io.metadata import Metadata
from napari_ddm.io.opened import OpenedImage
from napari_ddm.io.readers.arranging import in_order
from napari_ddm.io.readers.tiff_arrays import data_end
from napari_ddm.io.readers.vendor_tags import resolution_steps
from napari_ddm.io.readers.vocabulary import channel_from, listed, number


def described(
    image: OpenedImage, tiff: Any, present: NDArray[np.bool_] | None
) -> tuple[OpenedImage, NDArray[np.bool_] | None]:
    page, pages, settings = tiff.pages.first, image._levels[0], _settings(tiff)

    def stated(*keys: str) -> float | None:
        return next(filter(None, (number(settings.get(key)) for key in keys)), None)

    saved = np.ravel(settings.get("channelSave", settings.get("channelsSave", ()))).tolist()
    if not (channels := len(saved) or int(stated("numberOfChannelsSave") or 0)):
        raise ValueError("it does not say how many channels were saved")
    slices = stated("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices") or 1
    slices = int(slices) if settings.get("hStackManager.enable", True) else 1
    frames = -(-math.prod(pages.shape[:-2]) // channels)
    is_fast = slices > 1 and any(settings.get(key) for key in ("hFastZ.enable", "fastZEnable"))
    repeats, flyback = 1, 0
    if is_fast and settings.get("discardFlybackFrames", True):
        flyback = int(stated("numDiscardFlybackFrames", "fastZNumDiscardFrames") or 0)
    if slices > 1 and not is_fast:
        averaged = stated("logAverageFactor", "numAvgFramesSave") or 1
        if settings.get("averaging"):  # version 3 then saves one frame for each slice
            averaged = stated("numberOfFrames") or 1
        per_slice = stated("framesPerSlice", "acqNumFrames", "numberOfFrames") or 1
        repeats = max(int(per_slice // averaged), 1)
    volumes = -(-frames // ((slices + flyback) * repeats))
    lengths = {"T": volumes, "Z": slices + flyback, "Q": repeats, "C": channels}
    if volumes == 1:
        lengths = {"Z": slices + flyback, "T": repeats, "C": channels}
    lengths = {letter: length for letter, length in lengths.items() if length > 1}
    array, present = in_order(pages, (*lengths.values(),), 2)

    rate = stated("scanVolumeRate") if is_fast else stated("scanFrameRate", "frameRate")
    averaged = stated("logAverageFactor") or 1
    steps = resolution_steps(page) | {
        "Z": abs(stated("actualStackZStepSize", "stackZStepSize", "zStepSize") or 0),
        "T": averaged / rate if rate and (is_fast or slices == 1 or volumes == 1) else None,
    }
    names = listed(settings.get("channelName"))
    has_names = len(names) >= max(saved, default=0)
    named = [channel_from(names[int(n) - 1]) for n in saved] if has_names else []
    stage = dict(zip("XYZ", np.ravel(settings.get("samplePosition", ())).tolist(), strict=False))
    metadata = Metadata.of("".join(lengths) + "YX", steps, named, stage)
    image = OpenedImage(image._path, [array], metadata)
    if _ends_in_a_lost_frame(tiff):
        image = image._with_warnings("has a last frame that cannot be found, and is left out")
    index = tuple(slice(slices) if letter == "Z" else slice(None) for letter in lengths)
    return image._part(index), present[index]


def _ends_in_a_lost_frame(tiff: Any) -> bool:
    try:
        return bool(tiff.filehandle.size - data_end(tiff.pages[-1]) > tiff.pages.first.nbytes)
    except (ValueError, IndexError, struct.error):  # the last page is cut
        return True


def _settings(tiff: Any) -> dict[str, Any]:
    """ScanImage's settings by the last one and two parts of their names, as prefixes vary."""
    page = tiff.pages.first
    found = None
    with contextlib.suppress(ValueError, TypeError):  # only BigTIFF has this block
        found = tifffile.read_scanimage_metadata(tiff.filehandle)[0]
    if not found:
        text = page.software if page.software.startswith("SI.") else page.description
        found = tifffile.matlabstr2py(text.replace("\r", "\n"))
    return {".".join(key.split(".")[-n:]): value for key, value in found.items() for n in (1, 2)}
