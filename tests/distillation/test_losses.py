"""Each loss against numbers worked out from its equation."""

from math import log, sqrt

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import kd_incremental as kd
from kd_incremental.distillation.loss import cross_entropy
from kd_incremental.methods.mib import unbiased_cross_entropy
from kd_incremental.settings.completion import make_config


def row(*pixels):
    """One image, one pixel high."""
    return tf.constant([[pixels]], tf.float32)


def logits(*odds):
    return {"logits": tf.math.log(row(*odds))}


def labels(*values):
    return tf.constant([[values]])


def named(loss, **settings):
    return make_config(loss=(loss,), **settings).losses()[0]


def test_cross_entropy_leaves_void_out():
    scores = logits([1, 3], [1, 1], [9, 1])["logits"]
    assert float(cross_entropy(scores, labels(1, 0, 255))) == pytest.approx((log(4 / 3) + log(2)) / 2)
    assert float(cross_entropy(scores, labels(255, 255, 255))) == 0


def test_cls_t():
    # At T = 2 the odds take their square roots: p = (1/4, 3/4), q = (1/6, 2/6, 3/6); then p = (1/2, 1/2), q = 1/3 each.
    teacher, student = logits([1, 9], [1, 1]), logits([1, 4, 9], [1, 1, 1])
    first, second = log(6) / 4 + 3 * log(3) / 4, log(3)
    old, every = (named("cls_t", temperature=2, distill_pixels=pixels) for pixels in ("old", "all"))
    assert float(old(student, teacher, labels(1, 2))) == pytest.approx(first)
    assert float(old(student, teacher, labels(255, 2))) == 0
    assert float(every(student, teacher, labels(255, 2))) == pytest.approx((first + second) / 2)
    at_one = named("cls", distill_pixels="old")(student, teacher, labels(0, 255))
    assert float(at_one) == pytest.approx(0.1 * log(14) + 0.9 * log(14 / 4))


def test_enc_on_the_last_block_or_all_five():
    student = {f"block{i}": row([i, 0], [0, 0]) for i in range(1, 6)} | {"encoder": row([5, 0], [0, 0])}
    teacher = {name: tf.zeros_like(value) for name, value in student.items()}
    assert float(named("enc")(student, teacher, None)) == 25 / 4
    assert float(named("enc", enc_blocks="all")(student, teacher, None)) == (1 + 4 + 9 + 16 + 25) / 4 / 5


def test_dec_on_the_old_channels_of_the_chosen_branches():
    student = {f"branch{i}": row([i, 1, 100]) for i in range(1, 5)}
    teacher = {name: row([0, 1]) for name in student}
    assert float(named("dec")(student, teacher, None)) == (1 + 4 + 9 + 16) / 2 / 4
    assert float(named("dec", dec_branches=(2, 4))(student, teacher, None)) == (4 + 16) / 2 / 2


def test_spkd_sees_places_and_spkd_avg_does_not():
    # Two images of two places and one channel. The teacher's are the same, so all of its A is 1/sqrt(2).
    teacher = {"encoder": tf.reshape([1.0, 0, 1, 0], [2, 1, 2, 1])}
    moved = {"encoder": tf.reshape([1.0, 0, 0, 1], [2, 1, 2, 1])}  # A is the identity.
    assert float(named("spkd")(moved, teacher, None)) == pytest.approx(2 - sqrt(2))
    assert float(named("spkd_avg")(moved, teacher, None)) == pytest.approx(0, abs=1e-12)
    doubled = {"encoder": tf.reshape([1.0, 0, 1, 1], [2, 1, 2, 1])}  # Sums 1 and 2: both rows are (1, 2)/sqrt(5).
    assert float(named("spkd_avg")(doubled, teacher, None)) == pytest.approx(2 - 6 / sqrt(10), rel=1e-5)


@given(st.integers(0, 100), st.floats(0.1, 100), st.booleans())
def test_spkd_ignores_scale_and_the_order_of_channels(seed, scale, average):
    features = np.random.default_rng(seed).random((3, 2, 2, 4), np.float32)
    changed = {"encoder": tf.constant(scale * features[..., ::-1])}
    assert float(kd.SimilarityLoss(average=average)(changed, {"encoder": tf.constant(features)}, None)) < 1e-10


def test_mib():
    student = logits(*[[1, 2, 3, 4]] * 4)  # Background, an old class, two new ones: q = 0.1, 0.2, 0.3, 0.4.
    supervised = unbiased_cross_entropy(student["logits"], labels(0, 1, 3, 255), old=2)
    assert float(supervised) == pytest.approx(-(2 * log(0.3) + log(0.4)) / 4)  # Void counts in the mean.
    distilled = named("mib")(student, logits(*[[1, 3]] * 4), labels(0, 1, 3, 255))
    assert float(distilled) == pytest.approx(-(log(0.8) / 4 + 3 * log(0.2) / 4) / 2)
