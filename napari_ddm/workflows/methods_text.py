"""A paragraph for a paper's methods, from the notes of one result or of a folder's."""

import inspect
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from napari_ddm.axis_names import SPACE
from napari_ddm.io.metadata import Metadata, Optics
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
    "Background": "freed of their smooth background by a surface fitted around the objects",
    "HotPixels": "cleared of hot pixels",
    "TVL1": "despeckled by total variation with an L1 data term",
    "HessianL1": "despeckled by a Hessian regulariser with an L1 data term",
    "Inpainting": "filled in by variational inpainting",
    "Objects": "segmented by a convex Chan-Vese model with local means",
    "ChanVese": "segmented by a convex Chan-Vese model",
}
_ALWAYS_LISTED = "regularizer", "noise", "border", "normalize", "threshold"
_LISTED_IF_SET = "weight", "size", "means", "offset"
_IN_OTHER_WORDS = "strength", "split", "dark", "smallest", "largest", "keep_border"
_PROJECTIONS = {"max": "maximum", "mean": "mean", "sum": "sum"}
_SPOTS = "searched for spots, as peaks of a Laplacian of Gaussian that exceeded the local texture"
_GREYS = {"haematoxylin": "reduced to their haematoxylin stain", "mixed": "converted to grey"}
_PROPER_NAMES = {"poisson": "Poisson", "gaussian": "Gaussian", "hessian": "Hessian", "tv": "TV"}
_CHOICES = {
    "sum": "PSF normalised to a sum of 1",
    "physical": "intensities on a scale that does not depend on the stack's depth",
    "mirror": "mirrored border",
}
_MOST_VARIANTS = 3  # of a value that differs between a folder's images, and is no number
_KINDS = {kind.__name__: kind for kind in MODELS.values()}


def methods_text(notes: dict[str, Any]) -> str:
    """Describe a result's processing history for a paper's methods, with numbered references."""
    if not notes.get("chain"):
        raise ValueError("Select a layer that one of the models has made.")
    return folder_methods_text([notes])


def folder_methods_text(results: Iterable[dict[str, Any]]) -> str:
    """Describe the results of one recipe together. A value that differs is given as its range."""
    values, chain = _Values(), list[dict[str, Any]]()
    for notes in results:
        values.add_result(notes)
        # A held value counts as automatic, as it is in the image that it was taken from.
        if not chain or _is_held(chain):
            chain = notes["chain"]
    references = _References()
    unit = f" {values.text('unit')}"
    steps = [_StepText(n, link, values, unit) for n, link in enumerate(chain)]
    phrases = [step.phrase(references) for step in steps if step.link["model"] != "Measure"]
    listed = ", ".join([*phrases[:-2], " and then ".join(phrases[-2:])])
    sentences = [f"Images were {listed}.", *_image_sentences(chain, values)]
    sentences += [sentence for step in steps for sentence in step.sentences(steps)]
    if any(step.automatic for step in steps):
        whose = "the first image, and held for all" if values.are_held else "each image"
        sentences.append(f"Values marked automatic were chosen by the software from {whose}.")
    if "edited" in notes and any(step.makes_labels for step in steps):
        sentences.append(f"The labels were {'then' if notes['edited'] else 'not'} edited by hand.")
    methods = (link["given"].get("method", "overlap") for link in chain)
    cited = "".join(references.cite(METHODS.get(name)) for name in dict.fromkeys(methods))
    software = values.text("software")
    sentences.append(f"The models were solved by domain decomposition{cited} with {software}.")
    return f"{' '.join(sentences)}\n{references}\n"


def automatic_values(link: dict[str, Any], *, given_too: bool = False) -> dict[str, Any]:
    """The values of a step that the software chose. With `given_too`, all that it could have."""
    fields = kind._described_fields() if (kind := _KINDS.get(link["model"])) else ()
    used, given = link.get("used", {}), () if given_too else link["given"]
    names = (field.name for field in fields if field.default is None and field.name not in given)
    found = {name: used[name] for name in names if used.get(name) is not None}
    return {name: value for name, value in found.items() if "<array" not in str(value)}


def _is_held(chain: Sequence[dict[str, Any]]) -> bool:
    return any("held_from" in link for link in chain)


class _Values:
    """What some results' notes say, gathered without keeping the notes: ranges, and variants."""

    def __init__(self) -> None:
        self._ranges: dict[object, tuple[Any, Any]] = {}
        self._words: dict[object, dict[str, None]] = {}
        self.are_held = False

    def add_result(self, notes: dict[str, Any]) -> None:
        self.are_held |= _is_held(notes["chain"])
        self._add("software", notes["software"])
        self._add("voxel", _voxel_text(metadata := from_notes(notes["image"])))
        self._add("unit", "µm" if metadata.spacing else "pixels")
        for number, link in enumerate(notes["chain"]):
            for name, value in link.get("used", {}).items():
                if name == "psf" and value:
                    as_held = link | {"given": link["given"] | {"held_fit": True}}
                    self._add((number, "psf"), _psf_text(link))
                    self._add((number, "held psf"), _psf_text(as_held))
                elif name == "size" and value:
                    is_in_pixels = link["given"].get("in_pixels") or not metadata.spacing
                    if "size" in link["given"] or link.get("objects") != 0:  # or it is the noise's
                        self._add((number, "pixels" if is_in_pixels else "µm"), value)
                elif value is not None:
                    self._add((number, name), value)
            if "stop" in link:
                self._add((number, "steps"), link["stop"]["steps"])
                self._add((number, "short"), int(link.get("short", False)))
            for are_spots in link.get("spots", [False]):
                self._add((number, "spots"), int(are_spots))
            if step := link.get("time_step"):
                self._add((number, "time_step"), step)

    def has(self, key: object) -> bool:
        return key in self._ranges or key in self._words

    def ranges(self, key: object) -> list[str]:
        """The range of each of a key's numbers, as text."""
        low, high = self._ranges.get(key, ((), ()))
        pairs = zip(map(value_text, low), map(value_text, high), strict=True)
        return [one if one == other else f"{one} to {other}" for one, other in pairs]

    def text(self, key: object) -> str:
        if each := self.ranges(key):
            return each[0] if len(set(each)) == 1 else ", ".join(each)
        words = list(self._words.get(key, ()))
        if len(words) > _MOST_VARIANTS:
            return f"{words[0]} in the first image, and in each of the others its own"
        return " or ".join(words)

    def _add(self, key: object, value: Any) -> None:
        if np.asarray(value).dtype.kind not in "iuf":
            if len(words := self._words.setdefault(key, {})) <= _MOST_VARIANTS:
                words[value_text(value)] = None
            return
        numbers = np.ravel(value)
        low, high = self._ranges.get(key, (numbers, numbers))
        if len(low) != len(numbers):  # the images differ in their channels
            low, high = (
                np.r_[low, numbers].min(keepdims=True),
                np.r_[high, numbers].max(keepdims=True),
            )
        else:
            low, high = np.minimum(low, numbers), np.maximum(high, numbers)
        self._ranges[key] = low, high


class _References:
    """The papers that a text cites, numbered in its order."""

    def __init__(self) -> None:
        self._papers: list[str] = []

    def cite(self, kind: type | None) -> str:
        """The mark of the first paper in a class's docstring, if it has one."""
        text = (inspect.getdoc(kind) or "").partition("References\n----------\n")[2] if kind else ""
        if not (first := " ".join(text.split("\n\n")[0].split())):
            return ""
        if first not in self._papers:
            self._papers.append(first)
        return f" [{self._papers.index(first) + 1}]"

    def __str__(self) -> str:
        return "".join(f"\n[{n}] {each}" for n, each in enumerate(self._papers, 1))


class _StepText:
    """The words for one step. `unit` is that of its lengths, with a space before it."""

    def __init__(self, number: int, link: dict[str, Any], values: _Values, unit: str) -> None:
        self.link, self._given, self._number, self._values = link, link["given"], number, values
        self._unit = " pixels" if self._given.get("in_pixels") else unit
        self._kind, self.automatic = _KINDS.get(link["model"]), automatic_values(link)
        self.makes_labels = bool(self._kind and self._kind._result_kind.labels)
        self._are_spots = self._text("spots") == "1"

    def phrase(self, references: _References) -> str:
        """What was done, with its values; it follows "Images were"."""
        model, given = self.link["model"], self._given
        text = _SPOTS
        if not self._are_spots:
            text = _PHRASES.get(model, f"processed with {model}") + references.cite(self._kind)
            text += f", or where objects were small {_SPOTS}" if "1" in self._text("spots") else ""
        if grey := self.link.get("grey"):
            text = f"{_GREYS[grey]} and {text}"
        if channels := given.get("channels") or [given[k] for k in given if k == "channel"]:
            text += f" in channel{'s' if channels[1:] else ''} {' and '.join(channels)}"
        if how := given.get("projection"):
            text = f"projected along z by the {_PROJECTIONS[how]} and {text}"
        if given.get("raw"):
            text = f"anew from the raw image {text}"
        details = "; ".join([*self._parameters(), *self._stopping()])
        return f"{text} ({details})" if details else text

    def sentences(self, steps: Sequence["_StepText"]) -> list[str]:
        """What the phrase has no room for: how objects were split, kept, measured or saved."""
        if self.link["model"] == "Measure":
            return [self._measuring(steps)]
        found, used = [], self.link["used"]
        if "split" in used:
            objects = self._objects(steps)
            where = "between their peaks" if self._are_spots else "at necks and dark seams"
            how = f"split by a watershed, {where}" if used["split"] else "not split"
            found.append(f"Touching {objects} were {how}.")
            limits = {"less": used.get("smallest"), "more": used.get("largest")}
            rules = [f"{k} than {value_text(d)}{self._unit} across" for k, d in limits.items() if d]
            if not used.get("keep_border", True):
                rules.append("at the border of the image")
            if rules:
                found.append(f"Those {' or '.join(rules)} were left out.")
        if factor := self.link.get("scale"):
            found.append(f"The image was multiplied by {factor:g} and saved as whole numbers.")
        return found

    def _text(self, name: str) -> str:
        return self._values.text((self._number, name))

    def _parameters(self) -> list[str]:
        words = []
        for name, value in self.link["used"].items():
            is_listed = name in (*self._given, *self.automatic, *_ALWAYS_LISTED, *_LISTED_IF_SET)
            is_plain = value is not None and "<array" not in str(value)
            if name == "psf" and value:
                words.append(self._text("held psf" if self._values.are_held else "psf"))
            elif is_listed and is_plain and name not in _IN_OTHER_WORDS:
                words.append(self._parameter(name))
        if self.link["used"].get("dark"):
            words.append("dark objects on a bright background")
        if self._values.has((self._number, "time_step")):
            mark = ", automatic" if self._given.get("time_step") == "auto" else ""
            words.append(
                f"frames smoothed together at a step of {self._text('time_step')} pixels{mark}"
            )
        return words

    def _parameter(self, name: str) -> str:
        value, noun = self._text(name), name.replace("regularizer", "regulariser").replace("_", " ")
        text = f"{noun} {self._by_channel(name) or value}"
        if isinstance(self.link["used"][name], str):
            text = _CHOICES.get(value, f"{_PROPER_NAMES.get(value, value)} {noun}")
        if name == "size":
            sizes = [f"{self._text(unit)} {unit}" for unit in ("µm", "pixels") if self._text(unit)]
            text = f"size {' or '.join(sizes) or 'not found'}"
        if name not in self.automatic:
            return text
        if name == "weight" and (strength := self._given.get("strength")):
            return f"{text}, {strength:g} times the automatic one"
        return f"{text}, automatic"

    def _by_channel(self, name: str) -> str:
        """A field's values with their channels, if it has one for each."""
        fields = self._kind._described_fields() if self._kind else ()
        is_listed = any(f.name == name and f.metadata["description"].per_channel for f in fields)
        ranges = self._values.ranges((self._number, name))
        return _with_channels(ranges, self.link) if is_listed and ranges[1:] else ""

    def _stopping(self) -> list[str]:
        if not (stop := self.link.get("stop")):  # earlier versions did not note it
            return [f"tolerance {self._given['tol']:g}"] if "tol" in self._given else []
        if (self._kind and self._kind._is_filter) or self._are_spots or not stop["steps"]:
            return []
        steps, tolerance = f"{self._text('steps')} iterations", f"{stop['tol']:g}"
        if not stop["tol"]:
            return [steps]
        goal = f"the relative duality gap was below {tolerance}"
        if stop["gap"] is None:
            goal = f"the result had settled, at a tolerance of {tolerance}"
        if self._text("short") == "0":
            return [f"{steps}, until {goal}"]
        which = "stopped" if self._text("short") == "1" else "in some images stopped"
        return [f"{steps}, {which} before {goal}"]

    def _objects(self, steps: Sequence["_StepText"]) -> str:
        """What a segmentation's objects are called, so that several can be told apart."""
        others = [step for step in steps if step.makes_labels]
        if len(others) == 1:
            return "objects"
        channels = [step._given.get("channel") for step in others]
        if (channel := self._given.get("channel")) and channels.count(channel) == 1:
            return f"objects in channel {channel}"
        return f"objects of segmentation {others.index(self) + 1}"

    def _measuring(self, steps: Sequence["_StepText"]) -> str:
        given, earlier = self._given, [step for step in steps[: self._number] if step.makes_labels]
        objects = earlier[given.get("labels", len(earlier)) - 1]._objects(steps)
        image = "processed" if given.get("image") == "last" else "raw"
        parts = [f"The {objects} were measured in the {image} image"]
        if given.get("background"):
            parts.append("less the local background around each")
        if ring := given.get("ring"):
            parts.append(f"with a ring {ring:g}{self._unit} wide that left out their neighbours")
        if within := given.get("within"):
            parts.append(f"and counted within the {earlier[within - 1]._objects(steps)}")
        return ", ".join(parts) + "."


def _image_sentences(chain: Sequence[dict[str, Any]], values: _Values) -> list[str]:
    """The voxel size, and any coarser level or crop."""
    sentences = [f"The voxel size was {values.text('voxel')}."]
    for link in chain:
        if level := link.get("level"):
            sentences.append(f"That is level {level} of the file's pyramid, where 0 is the finest.")
        if crop := link.get("crop"):
            spans = (
                f"{axis.lower()} {start} to {stop - 1}" for axis, (start, stop) in crop.items()
            )
            sentences.append(f"The image was cropped to {', '.join(spans)}, counted from 0.")
    return list(dict.fromkeys(sentences))


def _voxel_text(metadata: Metadata) -> str:
    if not metadata.spacing:
        return "not known, so lengths are in pixels"
    steps = {name.lower(): step for name, step in metadata.steps.items() if name in SPACE and step}
    return f"{' × '.join(f'{step:.4g}' for step in steps.values())} µm ({', '.join(steps)})"


def _psf_text(link: dict[str, Any]) -> str:
    given = link["given"]
    if fwhm := given.get("fwhm"):
        return f"Gaussian PSF of FWHM {value_text(fwhm)}"
    unchanged = " and ".join(_channel_name(link, number) for number in _unchanged_channels(link))
    rest = f"; {unchanged}, of transmitted light, left unchanged" if unchanged else ""
    if "beads" in given:
        return f"PSF measured from beads{rest}"
    stated = link.get("optics", ())
    fits = link.get("fit") or [{}] * len(stated)
    whose = "the first stack of the series" if "held_fit" in given else "the stack"
    optics = [
        in_words(Optics(**own))
        + (f", fitted to {whose} as {in_words(Optics(**fit))}" if fit else "")
        for own, fit in zip(stated, fits, strict=True)
    ]
    text = f"theoretical PSF: {_with_channels(optics, link)}" if optics else "PSF given as an image"
    return text + rest


def _with_channels(texts: Sequence[str], link: dict[str, Any]) -> str:
    """Join a text for each of a step's channels. They are named only if the texts differ."""
    unchanged = _unchanged_channels(link)
    own = {number: text for number, text in enumerate(texts) if number not in unchanged}
    if len(set(own.values())) == 1:
        return next(iter(own.values()))
    return " and ".join(f"{text} in {_channel_name(link, number)}" for number, text in own.items())


def _channel_name(link: dict[str, Any], number: int) -> str:
    """One of a step's channels, as the step names it or else by its number from 1."""
    return f"channel {dict(enumerate(link['given'].get('channels', ()))).get(number, number + 1)}"


def _unchanged_channels(link: dict[str, Any]) -> list[int]:
    """The channels that a step left as they were, with a PSF of one pixel and no weight."""
    psfs, weights = link["used"].get("psf"), link["used"].get("weight")
    if not (isinstance(psfs, list | tuple) and isinstance(weights, list | tuple)):
        return []
    pairs = enumerate(zip(psfs, weights, strict=True))
    return [n for n, (psf, weight) in pairs if not weight and re.fullmatch("<array 1(×1)*>", psf)]


def value_text(value: Any, digits: int = 3, separator: str = ", ") -> str:
    """A word, a truth or some numbers as text."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, str):
        return value
    if np.asarray(value).dtype.kind != "f":
        return separator.join(map(str, np.ravel(value)))
    return separator.join(f"{significant(each, digits):g}" for each in np.ravel(value))
