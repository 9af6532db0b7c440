import keras
import numpy as np
import pytest
import tensorflow as tf

import kd_incremental as kd
from tests.helpers import random_batch

IMAGES, LABELS = random_batch(4, size=8)
WHOLE = np.where(LABELS == 255, 0, LABELS)


def trainer(loss=None, **options):
    keras.utils.set_random_seed(0)
    teacher = kd.wrap(
        keras.Sequential([keras.Input((8, 8, 3)), keras.layers.Rescaling(0.01), keras.layers.Conv2D(3, 1)])
    )
    model = kd.Distiller(teacher.grow(1), teacher, [loss or kd.OutputLoss()])
    model.compile(keras.optimizers.SGD(0.0), **options)
    return model


def cross_entropy(model, *data, **options):
    return model.fit(*data, verbose=0, shuffle=False, **options).history["cross_entropy"][0]


def test_one_hot_and_floating_point_labels_are_the_same_labels():
    model = trainer()
    forms = LABELS, LABELS * 1.0, LABELS[..., None].astype(np.uint8), LABELS[..., None] == np.arange(4)
    assert len({cross_entropy(model, IMAGES, form) for form in forms}) == 1


@pytest.mark.parametrize("loss", [kd.OutputLoss(), kd.MiBLoss()])
def test_class_weight_weighs_each_pixels_cross_entropy(loss):
    model, labelled = trainer(loss), LABELS != 255
    plain, only_new = cross_entropy(model, IMAGES, LABELS), cross_entropy(model, IMAGES, np.where(LABELS == 3, 3, 255))
    share = 1 if isinstance(loss, kd.MiBLoss) else np.sum(LABELS == 3) / labelled.sum()  # MiB counts void too.
    expected = plain + 4 * only_new * share
    assert cross_entropy(model, IMAGES, LABELS, class_weight={3: 5}) == pytest.approx(expected, rel=1e-5)
    assert cross_entropy(model, IMAGES, LABELS, sample_weight=1.0 + 4 * (LABELS == 3)) == pytest.approx(
        expected, rel=1e-5
    )
    with pytest.raises(kd.InputError, match="class_weight must map classes 0 to 3"):
        model.fit(IMAGES, LABELS, class_weight={4: 2})


def test_class_weight_holds_for_the_call_that_gives_it_and_no_later_one():
    def of_one_batch(model, **options):
        model.reset_metrics()
        return model.train_on_batch(IMAGES, LABELS, return_dict=True, **options)["cross_entropy"]

    model = trainer()
    plain = cross_entropy(model, IMAGES, LABELS)
    weighted = cross_entropy(model, IMAGES, LABELS, class_weight={3: 5})
    assert weighted > 1.1 * plain
    assert of_one_batch(model) == pytest.approx(plain, rel=1e-5)
    assert of_one_batch(model, class_weight={3: 5}) == pytest.approx(weighted, rel=1e-5)


def test_metrics_may_be_given_by_output():
    model = trainer(metrics={"logits": keras.metrics.SparseCategoricalAccuracy("right")})
    logs = model.test_on_batch(IMAGES, LABELS, return_dict=True)
    is_right = np.argmax(model(IMAGES), axis=-1) == LABELS
    assert logs["right"] == pytest.approx(is_right[LABELS != 255].mean())


@pytest.mark.parametrize("source", ["arrays", "data set", "xla"])
def test_wrong_labels_are_named(source):
    """With arrays, and with a data set under XLA, TensorFlow's own check never runs, as on a GPU."""
    for labels, message in (
        (WHOLE / 255, "not whole numbers"),
        (WHOLE - 1.0, "255, not with -1"),
        (WHOLE + 1.0, "above 3.*count from 1"),
        (np.eye(4)[WHOLE] * 0.9, "one-hot"),
        (np.eye(5)[WHOLE], "at most the student's 4"),
    ):
        data = [IMAGES, labels] if source == "arrays" else [tf.data.Dataset.from_tensors((IMAGES, labels))]
        with pytest.raises(kd.InputError, match=message):
            trainer(jit_compile=source == "xla").fit(*data, shuffle=False, verbose=0)
