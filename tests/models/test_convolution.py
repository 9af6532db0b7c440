import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import kd_incremental as kd
from kd_incremental.inference.exports import saved_model
from kd_incremental.models.convolution import convolve
from kd_incremental.models.deeplab.model import DeepLab
from tests.helpers import finish, random_batch, start_python, tiny_model


@settings(max_examples=100)
@given(
    st.sampled_from([1, 3, 7]),
    st.sampled_from([1, 2]),
    st.sampled_from(["SAME", "VALID"]),
    st.integers(1, 40),
    st.integers(1, 9),
)
def test_one_image_is_convolved_exactly_with_both_gradients(size, stride, padding, height, width):
    rng, margin = np.random.default_rng(0), (size - 1) * (padding == "VALID")
    x = tf.constant(rng.normal(size=(1, height + margin, width + margin, 2)), tf.float32)
    kernel, results = tf.constant(rng.normal(size=(size, size, 2, 3)), tf.float32), []

    def by_patches():
        patches = tf.image.extract_patches(x, [1, size, size, 1], [1, stride, stride, 1], [1] * 4, padding)
        return tf.tensordot(patches, tf.reshape(kernel, [-1, 3]), 1)

    for run in (lambda: convolve(x, kernel, stride, padding), by_patches):
        with tf.GradientTape() as tape:
            tape.watch([x, kernel])
            y = run()
            loss = tf.reduce_sum(tf.sin(y))
        results.append([y, *tape.gradient(loss, [x, kernel])])
    for ours, plain in zip(*results, strict=True):
        np.testing.assert_allclose(ours, plain, atol=5e-4)


def test_a_batch_of_unknown_size_keeps_its_order_and_its_known_sides():
    x, kernel = tf.random.stateless_normal([3, 21, 8, 2], (0, 0)), tf.random.stateless_normal([3, 3, 2, 4], (0, 1))
    traced = tf.function(lambda x: convolve(x, kernel, 2, "SAME")).get_concrete_function(
        tf.TensorSpec([None, 21, 8, 2])
    )
    assert traced.output_shapes.as_list() == [None, 11, 4, 4]
    np.testing.assert_allclose(traced(x), tf.nn.conv2d(x, kernel, 2, "SAME"), atol=1e-5)


def run_on_one_image(folder):
    """Every way to run a model on one image, and then a plain convolution, which shows that the fault is imitated."""
    import dataclasses
    from pathlib import Path

    from kd_incremental.inference.predictor import Predictor

    images, labels = random_batch(3, count=1)
    tiny = tiny_model()
    for model in (tiny, DeepLab(dataclasses.replace(tiny.spec, decoder="v3", upsampling="half_pixel"))):
        Predictor(model)(np.uint8(images[0]))
    trainer = kd.Distiller(tiny.grow(["bird"]), tiny, [kd.OutputLoss()])
    trainer.compile("sgd")
    trainer.fit(images, labels, batch_size=1, verbose=0)
    saved_model.write(tiny, Path(folder))
    tf.saved_model.load(folder)(np.uint8(images))
    print("PLAIN", flush=True)
    tf.function(tf.nn.conv2d)(tf.ones([1, 17, 17, 16]), tf.ones([3, 3, 16, 16]), 1, "SAME")


@pytest.mark.slow
def test_no_convolution_falls_on_the_reference_kernel(tmp_path):
    env = {"TF_ENABLE_ONEDNN_OPTS": "1", "ONEDNN_MAX_CPU_ISA": "AVX2", "ONEDNN_VERBOSE": "1"}
    code = f"from tests.models.test_convolution import *; run_on_one_image({str(tmp_path / 'saved')!r})"
    ours, plain = finish(start_python("-c", code, env=env))[0].split("PLAIN")
    if ",convolution,ref:" not in plain:
        pytest.skip("this build of TensorFlow has no slow kernel to avoid")
    assert ",convolution," in ours
    assert [line for line in ours.splitlines() if ",convolution,ref:" in line] == []
