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

_PHRASES = {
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
_ALWAYS_LISTED = "regularizer", "noise", "border", "threshold"


def methods_text(notes: dict[str, Any]) -> str:
    """Describe a result's processing history for a paper's methods, with numbered references."""
    if not (chain := notes.get("chain")):
        raise ValueError("Select a layer that one of the models has made.")
    kinds, references = {each.__name__: each for each in MODELS.values()}, list[str]()

    def cited(kind: type | None) -> str:
        text = (inspect.getdoc(kind) or "").partition("References\n----------\n")[2] if kind else ""
        if not (first := " ".join(text.split("\n\n")[0].split())):
            return ""
        if first not in references:
            references.append(first)
        return f" [{references.index(first) + 1}]"

    phrases = []
    for link in chain:
        kind, values = kinds.get(link["model"]), _parameters_text(link, notes)
        phrase = _PHRASES.get(link["model"], f"processed with {link['model']}") + cited(kind)
        phrases.append(f"{phrase} ({values})" if values else phrase)
    listed = ", ".join([*phrases[:-2], " and then ".join(phrases[-2:])])
    method = METHODS.get(chain[-1]["given"].get("method", "overlap"))
    solving = f"The models were solved by domain decomposition{cited(method)}"
    numbered = "".join(f"\n[{n}] {each}" for n, each in enumerate(references, 1))
    return f"Images were {listed}. {solving} with {notes['software']}.\n{numbered}\n"


def _parameters_text(link: dict[str, Any], notes: dict[str, Any]) -> str:
    given, words = link["given"], []
    size_unit = " µm" if from_notes(notes["image"]).spacing else " pixels"
    for name, value in link["used"].items():
        is_listed = name in given or name in _ALWAYS_LISTED or name in ("weight", "size", "means")
        if name == "psf" and value:
            words.append(_psf_text(link))
        elif is_listed and value is not None and "<array" not in str(value) and name != "strength":
            unit = size_unit if name == "size" else ""
            words.append(f"{name} {_value_text(value)}{unit}".replace("regularizer", "regulariser"))
    if step := link.get("time_step"):
        words.append(f"frames smoothed together at a step of {step:g} pixels")
    if "tol" in given:
        words.append(f"tolerance {given['tol']:g}")
    return "; ".join(words)


def _psf_text(link: dict[str, Any]) -> str:
    given = link["given"]
    if fwhm := given.get("fwhm"):
        return f"Gaussian PSF of FWHM {_value_text(fwhm)}"
    if "beads" in given:
        return "PSF measured from beads"
    optics = dict.fromkeys(in_words(Optics(**each)) for each in link.get("optics", ()))
    return f"theoretical PSF: {' and '.join(optics)}" if optics else "PSF given as an image"


def _value_text(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, str):
        return value
    return ", ".join(f"{significant(each, 3):g}" for each in np.ravel(value))
