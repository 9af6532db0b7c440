import dataclasses

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from kd_incremental.models.deeplab.aspp import Aspp
from kd_incremental.models.deeplab.model import DeepLab
from kd_incremental.models.upsampling import Upsampling
from tests.helpers import random_batch, relative_error, tiny_model

SIDES = st.integers(1, 40)


@pytest.mark.parametrize("rule", ["original", "aligned", "half_pixel"])
@given(SIDES, SIDES)
def test_transposed_is_the_gradient_of_the_upsampling(rule, height, width):
    upsampling, labels = Upsampling(rule, 4), np.random.default_rng(0).choice([0, 1, 2, 255], (height, width))
    patches = tf.zeros([1, *(-(-int(side) // 4) for side in upsampling.padded(np.array([height, width]))), 3])
    with tf.GradientTape() as tape:
        tape.watch(patches)
        total = tf.reduce_sum(upsampling(patches, tf.constant([height, width])) * tf.one_hot(labels, 3))
    np.testing.assert_allclose(
        upsampling.transposed(labels, patches.shape[1:3], 3), tape.gradient(total, patches)[0], atol=1e-4
    )


def test_aligned_logits_do_not_depend_on_the_images_size_and_the_originals_do():
    image, original = random_batch(2, 1, size=97)[0], tiny_model()
    aligned = original.successor(dataclasses.replace(original.spec, upsampling="aligned"), np.random.default_rng(0))
    errors = [relative_error(m(image[:, :88, :90])[:, :30, :30], m(image)[:, :30, :30]) for m in (aligned, original)]
    assert errors[0] < 1e-5 < 1e-2 < errors[1]


@pytest.mark.parametrize(("inputs", "groups"), [(5, 17), (200, 2)])
def test_a_linear_map_becomes_an_ordinary_decoder(inputs, groups):
    rng, aspp = np.random.default_rng(0), Aspp(inputs, 3, (1, 3))
    x, weights = rng.normal(size=(5, 7, inputs)).astype(np.float32), rng.normal(size=(groups * inputs + 1, 3))
    aspp.set_linear(weights)
    assert relative_error(sum(aspp(x[None]))[0], aspp.linear_inputs(x) @ weights) < 1e-5


def test_the_cells_follow_the_encoders_real_stride():
    spec = dataclasses.replace(tiny_model().spec, upsampling="aligned")
    assert DeepLab(dataclasses.replace(spec, output_stride=16)).upsampling.stride == 4
    assert tiny_model(backbone="mobilenet_v2").upsampling.stride == 16
