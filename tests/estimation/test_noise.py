import numpy as np
import pytest

from napari_ddm.estimation.noise import noise_level
from tests.helpers import blocks


@pytest.mark.parametrize("shape", [(200, 200), (20, 50, 50), (1, 20000), (2, 10000)])
def test_finds_the_noise_beside_ramps_and_edges(shape):
    assert noise_level(blocks(shape, noise=0.05)[None]) == pytest.approx(0.05, rel=0.04)


def test_padding_and_saturation_do_not_count():
    image = blocks((300, 300), noise=0.05)
    image[:150], image[:, :60] = 0, 2
    assert noise_level(image[None]) == pytest.approx(0.05, rel=0.04)


def test_few_grey_levels():
    image = np.random.default_rng(0).normal(5, 0.7, (200, 200)).round()
    assert noise_level(image[None]) == pytest.approx(image.std(), rel=0.04)


def test_a_clean_picture_has_none():
    y, x = np.ogrid[-30:30, -30:30]
    assert noise_level((x**2 + y**2 < 400).astype(float)[None]) == 0
