"""Messages for the user on the noise that models found, and on what they changed."""

import math
from collections.abc import Iterator, Sequence

from ddm_kernels.fidelities import MisfitSums

from napari_ddm.estimation.resampling import LEAST_CORRELATION
from napari_ddm.estimation.sample import Sample
from napari_ddm.estimation.spectrum import WHITE
from napari_ddm.models.capabilities import Message
from napari_ddm.models.channels import of_channel
from napari_ddm.models.energy import Outcome
from napari_ddm.typed import significant

_STRIPED = 0.2  # the offsets of rows or columns, over the noise; weaker ones are not worth naming
_GROWTH = 1.3  # of the variance from the dimmest parts to the brightest, that shows a gain
# A change below this share of the image's range cannot be seen on a screen of 256 grey levels. Hot
# pixels widen the range, so the range here is that of all but the extremes, if it is known.
_UNSEEN, _EXTREMES = 1e-3, 1e-3


def by_channel(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, list[Outcome]]]:
    channels = sorted({each.survey.channel for each in outcomes})
    for channel in channels:
        own = [each for each in outcomes if each.survey.channel == channel]
        yield of_channel(channel, len(channels)), own


def on_noise(samples: Sequence[Sample]) -> list[Message]:
    messages = []
    for sample in samples:
        name = of_channel(sample.channel, len(samples))
        messages.append(Message(name + _noise_in_words(sample)))
        if sample.estimate.is_doubtful:
            text = (
                f"{name}The noise is hard to tell from fine texture here, so its estimate is "
                "doubtful. If detail is lost, try strength 0.3, with the slider or as an argument. "
                "If grain is left, try 3 or 10."
            )
            messages.append(Message(text, is_warning=True))
    return messages


def on_change(outcomes: Sequence[Outcome], *, automatic: bool) -> list[Message]:
    """A warning for each channel that a run with a squared misfit left almost as it was."""
    messages = []
    for name, own in by_channel(outcomes):
        if all(map(_is_unchanged, own)) and any(o.survey.low < o.survey.high for o in own):
            if automatic:
                advice = (
                    "Little or no noise was found: it may be clean already. If it looks noisy, "
                    "try strength 10, or give a weight of about the noise in grey levels."
                )
            elif any(each.energy.terms.weight for each in own):
                advice = "The weight is in grey levels: try about the noise, or the automatic one."
            else:
                continue
            text = f"{name}The result is almost the same as the image. {advice}"
            messages.append(Message(text, is_warning=True))
    return messages


def on_pixels_left_out(name: str, outcomes: Sequence[Outcome]) -> list[Message]:
    """Warnings of one channel's saturated pixels and filled margins. `name` is their prefix."""
    messages, found = [], [each.survey.not_data for each in outcomes]
    if saturations := {each.saturation for each in found if each.saturation is not None}:
        text = (
            f"{name}Pixels at {max(saturations):g} were taken as saturated, and not fitted. The "
            "result there is inferred from the light around them, so do not measure it."
        )
        messages.append(Message(text, is_warning=True))
    for value in {each.fill for each in found if each.fill is not None}:
        text = f"{name}Flat areas at {value:g} were taken as margins without data, and left so."
        messages.append(Message(text, is_warning=True))
    return messages


def _is_unchanged(outcome: Outcome) -> bool:
    survey, energy, sums = outcome
    if sums.gap > sums.energy / 2:  # it was stopped before it could change anything
        return False
    squares = 2 * sums.named(MisfitSums).misfit / survey.geometry.pixels
    change, values = math.sqrt(squares) * energy.units.scale, survey.values
    if not len(values):  # only the full range is known, which a hot pixel may have made
        return change < _UNSEEN / 50 * (survey.high - survey.low)
    extremes = int(_EXTREMES * len(values))
    return bool(change <= _UNSEEN * (values[-1 - extremes] - values[extremes]))


def _noise_in_words(sample: Sample) -> str:
    noise, spectrum = sample.noise, sample.estimate.spectrum
    if not sample.mean_noise:
        return "No noise was found."
    level = f"The noise is {significant(sample.mean_noise, 2):g} grey levels (RMS)"
    brightest = max(float(sample.patches.max()), noise.level)
    if noise.variance(brightest) > _GROWTH * noise.base:
        # Interpolation spreads a photon over several pixels, and leaves its sum alone.
        gain = significant(noise.gain * spectrum.coarse_excess, 2)
        level += f", and grows with the light at a gain of about {gain:g} grey levels a photon"
    else:
        level += ", whatever the brightness"
    if sample.estimate.is_doubtful and spectrum is WHITE:
        return f"{level}, if it is not correlated between pixels."
    if names := _correlated_axes(sample):
        level += f". It is correlated along {' and '.join(names)}, which was allowed for."
    else:
        level += ". It is not correlated between pixels."
    return " ".join([level, *_patterns_in_words(sample)])


def _correlated_axes(sample: Sample) -> list[str]:
    """The names of the axes along which a sample's neighbouring pixels share noise."""
    estimate, geometry = sample.estimate, sample.geometry
    before = ["time"] * (geometry.time is not None) + ["z"]
    planes = zip(before, estimate.between_planes, strict=False)
    names = [name for name, by_lag in planes if by_lag[0]]
    within = zip("yx", estimate.spectrum.correlations, strict=True)
    return names + [name for name, each in within if each >= LEAST_CORRELATION / 2]


def _patterns_in_words(sample: Sample) -> Iterator[str]:
    """Sentences on repeated pixels, and on the offsets of rows and columns."""
    repeats, stripes = sample.estimate.repeats, sample.estimate.stripes
    if repeats != (1, 1):
        times = " × ".join(f"{each:.2g}" for each in repeats)
        yield f"Each pixel is repeated {times} times, as by enlarging; the original is quicker."
    for name, variance in ("rows", stripes.rows), ("columns", stripes.columns):
        if (offset := math.sqrt(variance)) > _STRIPED * sample.mean_noise:
            yield (
                f"Whole {name} are offset by another {significant(offset, 2):g} grey levels, which "
                "smoothing removes only in part."
            )
