"""Two sentences for a paper's methods, from the notes of a result."""

import inspect
from typing import Any

import numpy as np

from napari_ddm.io.metadata import Optics
from napari_ddm.io.notes import from_notes
from napari_ddm.methods.registry import METHODS
from napari_ddm.models.catalogue import MODELS
from napari_ddm.psf.optics import in_words
from napari_ddm.typed import significant

_DEEDS = {
    "ROF": "denoised by total variation",
    "HessianL2": "denoised with a Hessian regulariser",
    "Poisson": "denoised with a Poisson likelihood",
    "Deconvolution": "deconvolved by regularised maximum likelihood",
    "HotPixels": "cleared of hot pixels",
    "TVL1": "despeckled by total variation with an L1 data term",
    "HessianL1": "despeckled by a Hessian regulariser with an L1 data term",
    "Inpainting": "filled in by variational inpainting",
    "Objects": "segmented by a convex Chan-Vese model with local means",
    "ChanVese": "segmented by a convex Chan-Vese model",
}
_ALWAYS_TOLD = "regularizer", "noise", "border", "threshold"


def methods_text(notes: dict[str, Any]) -> str:
    """The references follow, numbered."""
    if not (chain := notes.get("chain")):
        raise ValueError("Select a layer that one of the models has made.")
    kinds, references = {each.__name__: each for each in MODELS.values()}, list[str]()

    def cited(kind: type | None) -> str:
        text = (inspect.getdoc(kind) or "").partition("References\n----------\n")[2] if kind else ""
        if not (first := " ".join(text.split("\n\n")[0].split())):
            return ""
        references.extend([first] * (first not in references))
        return f" [{references.index(first) + 1}]"

    deeds = []
    for link in chain:
        kind, values = kinds.get(link["model"]), _values(link, notes)
        deed = _DEEDS.get(link["model"], f"processed with {link['model']}") + cited(kind)
        deeds.append(deed + f" ({values})" * bool(values))
    listed = ", ".join([*deeds[:-2], " and then ".join(deeds[-2:])])
    method = METHODS.get(chain[-1]["given"].get("method", "overlap"))
    solving = f"The models were solved by domain decomposition{cited(method)}"
    numbered = "".join(f"\n[{n}] {each}" for n, each in enumerate(references, 1))
    return f"Images were {listed}. {solving} with {notes['software']}.\n{numbered}\n"


def _values(link: dict[str, Any], notes: dict[str, Any]) -> str:
    given, words, metadata = link["given"], [], from_notes(notes["image"])
    for name, value in link["used"].items():
        is_told = name in given or name in _ALWAYS_TOLD or name in ("weight", "size", "means")
        if name == "psf" and value:
            words.append(_psf(link))
        elif is_told and value is not None and "<array" not in str(value) and name != "strength":
            unit = (" µm" if metadata.spacing else " pixels") * (name == "size")
            words.append(f"{name} {_plain(value)}{unit}".replace("regularizer", "regulariser"))
    if step := link.get("time_step"):
        words.append(f"frames smoothed together at a step of {step:g} pixels")
    return "; ".join(words + [f"tolerance {given.get('tol', 0):g}"] * ("tol" in given))


def _psf(link: dict[str, Any]) -> str:
    given = link["given"]
    if fwhm := given.get("fwhm"):
        return f"Gaussian PSF of FWHM {_plain(fwhm)}"
    if "beads" in given:
        return "PSF measured from beads"
    optics = dict.fromkeys(in_words(Optics(**each)) for each in link.get("optics", ()))
    return f"theoretical PSF: {' and '.join(optics)}" if optics else "PSF given as an image"


def _plain(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, str):
        return value
    return ", ".join(f"{significant(each, 3):g}" for each in np.ravel(value))
