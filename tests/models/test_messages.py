import dataclasses
import pickle

import numpy as np
import pytest

import napari_ddm as ddm
from benchmarks import recordings
from benchmarks.specimens import nuclei
from napari_ddm.models.capabilities import Remark
from tests.examples import MODELS, example
from tests.helpers import blocks, told

NUCLEI = nuclei((256, 256), 25, seed=7)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("camera", "It is not correlated"),
        ("scan lines", "correlated along x,"),
        ("enlarged", "correlated along y and x,"),
    ],
)
def test_the_noise_is_described(kind, words):
    f, truth = recordings.KINDS[kind](NUCLEI, np.random.default_rng(0))
    _, said = told(f, ddm.ROF())
    [text] = said.messages
    assert (words in text, said.warnings) == (True, [])
    assert float(text.split()[3]) == pytest.approx(np.std(f - truth), rel=0.12)
    if kind == "camera":
        assert float(text.split("about ")[1].split()[0]) == pytest.approx(recordings.GAIN, rel=0.1)


def test_each_channel_is_named():
    f = np.random.default_rng(0).normal(NUCLEI, [[[0.05]], [[0.2]]])
    _, said = told(f, ddm.ROF(), axes="CYX")
    assert [text[:14] for text in said.messages] == ["Channel 1 of 2", "Channel 2 of 2"]


def test_a_run_that_changes_almost_nothing_says_what_to_try():
    with pytest.warns(UserWarning, match="almost the same.*clean already"):
        ddm.solve(NUCLEI, ddm.HessianL2())
    with pytest.warns(UserWarning, match="almost the same.*in grey levels"):
        ddm.solve(30000 * blocks((60, 70)), ddm.ROF(0.1))


@pytest.mark.parametrize("weight", [None, 0, 3])
def test_a_hot_pixel_or_a_weight_of_0_brings_no_such_warning(weight):
    f = np.random.default_rng(0).normal(100 + 30 * NUCLEI, 4)
    f[5, 5] = 65535
    assert told(f, ddm.ROF(weight))[1].warnings == []


def test_nor_does_a_run_that_was_cut_short():
    assert told(blocks((60, 70)), ddm.ROF(), max_iter=1)[1].warnings == []


@pytest.mark.parametrize("name", [name for name in MODELS if "Inpainting" not in name])
def test_strength_multiplies_the_automatic_weight(name):
    f, model = blocks((40, 50)), example(name, (40, 50), automatic=True)
    usual = ddm.solve(f, model, max_iter=1).model
    stronger = ddm.solve(f, dataclasses.replace(model, strength=1.5), max_iter=1).model
    assert (stronger.weight, stronger.strength) == (pytest.approx(1.5 * usual.weight), 1)
    assert pickle.loads(pickle.dumps(stronger)) == stronger


@pytest.mark.parametrize(
    "fields",
    [{"strength": 0}, {"strength": np.nan}, {"strength": "2"}, {"strength": 2, "weight": 3}],
)
def test_a_bad_strength_is_named(fields):
    with pytest.raises((ValueError, TypeError), match="strength"):
        ddm.HessianL2(**fields)


def test_a_model_with_the_released_names_of_its_methods_is_still_heard():
    class Talkative(ddm.ROF):
        def _findings(self, samples):
            return [Remark("Before.")]

        def _verdict(self, outcomes, given):
            return [Remark("After.", is_warning=True)]

    monitor = told(np.random.default_rng(0).normal(100, 10, (32, 32)), Talkative())[1]
    assert (monitor.messages, monitor.warnings) == (["Before."], ["After."])
