"""Short names for result layers, which differ at their start. Their ends tell reruns apart."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_ddm.gui.layer_files import channel_name, notes_of, root_id
from napari_ddm.gui.sources import Sources, channels_of
from napari_ddm.models.operation import Operation

_OUTCOMES = {
    "Background": "less background",
    "ChanVese": "segmented",
    "Deconvolution": "deconvolved",
    "HessianL1": "despeckled",
    "HessianL2": "denoised",
    "HotPixels": "cleaned",
    "Inpainting": "filled in",
    "Objects": "objects",
    "Poisson": "denoised",
    "ROF": "denoised",
    "TVL1": "despeckled",
}
_MOST_DIFFERENCES = 2
_UNTOLD = "channel", "channels", "tile"  # settings that a name need not repeat


def channel_title(layer: Image, layers: Iterable[Layer]) -> str:
    """A channel's name, less any words that all the image's names start with; "" if it is alone."""
    if (title := notes_of(layer).get("source", {}).get("title")) is not None:
        return str(title)
    if not (channels := channels_of(layer, layers)):
        return ""
    names = [channel_name(each) or "" for each in channels]
    if not all(names) or len(set(names)) < len(names):
        return f"Ch{channels.index(layer) + 1}"
    words = [name.split() for name in names]
    while all(each[1:] and each[0] == words[0][0] for each in words):
        words = [each[1:] for each in words]
    return " ".join(words[channels.index(layer)])


def short_name(layer: Image, outcome: str, layers: Sequence[Layer]) -> str:
    """The name for something made from a layer: "DAPI preview", or "Preview: cells"."""
    if title := channel_title(layer, layers):
        return f"{title} {outcome}"
    return f"{outcome.capitalize()}: {_raw_name(layer, layers)}"


def result_name(
    layer: Image, kind: type[Operation], given: dict[str, Any], layers: Sequence[Layer]
) -> str:
    """The name for a run's result. If another has it, the end says how this one differs."""
    kinds = {each.optics.microscope for each in Sources(layer).stated_channels()}
    is_kept = kind.__name__ == "Deconvolution" and kinds == {"transmitted"} and "psf" not in given
    outcome = "unchanged" if is_kept else _OUTCOMES.get(kind.__name__, kind.title)
    name = short_name(layer, outcome, layers)
    rivals = [each for each in layers if each.name == name or each.name.startswith(f"{name} ")]
    rivals = [each for each in rivals if notes_of(each).get("finished") is not False]
    own = [each for each in rivals if root_id(each) == root_id(layer)]
    if rivals and not (own and own[0] is rivals[0]):  # another file has a channel of this name
        name += f" · {_raw_name(layer, layers).partition(' · ')[0]}"
    if not own:
        return name
    chain = [*notes_of(layer).get("chain", ()), {"model": kind.__name__, "given": given}]
    differences = _differences(chain, notes_of(own[0]).get("chain", ()))
    return f"{name} ({', '.join(differences[:_MOST_DIFFERENCES]) or 'again'})"


def _raw_name(layer: Layer, layers: Iterable[Layer]) -> str:
    raw = next((each for each in layers if str(each.unique_id) == root_id(layer)), layer)
    return str(raw.name)


def _differences(chain: Sequence[dict[str, Any]], other: Sequence[dict[str, Any]]) -> list[str]:
    """In words, the settings and steps in which a processing history differs from another."""
    found = []
    theirs = {link["model"]: link.get("given", {}) for link in other}
    for link in reversed(chain):
        outcome = _OUTCOMES.get(link["model"], link["model"])
        if (before := theirs.pop(link["model"], None)) is None:
            found.append(link["model"] if link is chain[-1] else outcome)
            continue
        given, prefix = link.get("given", {}), "" if link is chain[-1] else f"{outcome}: "
        found += [
            f"{prefix}{key.replace('_', ' ')} {_text(given.get(key))}"
            for key in given | before
            if key not in _UNTOLD and _text(given.get(key)) != _text(before.get(key))
        ]
    return found + [f"not {_OUTCOMES.get(model, model)}" for model in theirs]


def _text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "default", True: "on", False: "off"}[value]
    items = np.ravel(value).tolist()
    return " ".join(f"{each:g}" if isinstance(each, float) else str(each) for each in items)
