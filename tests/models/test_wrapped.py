import ast
import runpy

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import kd_incremental as kd
from tests.helpers import ROOT, random_batch

IMAGES, LABELS = random_batch(4, size=8)
IMAGES /= 255


def network(ending="logits"):
    keras.utils.set_random_seed(0)
    inputs = keras.Input((8, 8, 3))
    backbone = keras.Sequential([layers.Conv2D(6, 3, 2, padding="same"), layers.BatchNormalization()], name="backbone")
    x = layers.Dropout(0.5)(backbone(inputs))
    x = (
        layers.Dense(3)(x)
        if ending == "dense"
        else layers.Conv2D(3, 1, activation="softmax" if ending == "softmax" else None)(x)
    )
    x = x if ending == "small" else layers.UpSampling2D()(x)
    x = keras.ops.softmax(x) if ending == "softmax op" else x
    return keras.Model(inputs, layers.Softmax()(x) if ending == "softmax layer" else x)


@pytest.mark.parametrize("ending", ["logits", "dense", "softmax", "softmax layer", "softmax op", "small"])
def test_growing_keeps_the_old_classes(ending):
    model = network(ending)
    teacher = kd.wrap(model, features={"encoder": "backbone"})
    student = teacher.grow(2)
    before = tf.nn.softmax(teacher(IMAGES)).numpy()
    assert student(IMAGES).shape == (4, 8, 8, 5)
    np.testing.assert_allclose(tf.nn.softmax(student(IMAGES)[..., :3]), before, rtol=1e-5)
    if "softmax" in ending:
        np.testing.assert_allclose(before, model(IMAGES), rtol=1e-5)
    shared = tf.nn.softmax(teacher.grow(1, from_background=True)(IMAGES))
    np.testing.assert_allclose(shared[..., 3], before[..., 0] / 2, rtol=1e-5)


def test_own_loss_callbacks_and_metrics(tmp_path):
    class AbsoluteError(kd.Loss):
        def __call__(self, student, teacher, labels):
            return tf.reduce_mean(tf.abs(student["encoder"] - teacher["encoder"]))

    teacher = kd.wrap(network(), features={"encoder": "backbone"})
    student, before = teacher.grow(1), teacher.get_weights()
    trainer = kd.Distiller(student, teacher, [AbsoluteError(["encoder"], weight=3)])
    trainer.compile("adam", metrics=[keras.metrics.MeanIoU(4, sparse_y_pred=False, name="miou")])
    assert trainer.evaluate(IMAGES, LABELS, verbose=0, return_dict=True)["AbsoluteError"] == 0
    saver = keras.callbacks.ModelCheckpoint(tmp_path / "model.keras")
    logs = trainer.fit(
        IMAGES, LABELS[..., None], validation_data=(IMAGES, LABELS), epochs=2, verbose=0, callbacks=[saver]
    ).history
    assert logs["val_AbsoluteError"][-1] > 0
    assert logs["loss"][-1] == pytest.approx(logs["cross_entropy"][-1] + 3 * logs["AbsoluteError"][-1])
    assert all(map(np.array_equal, teacher.get_weights(), before))
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "model.keras")(IMAGES), student.model(IMAGES))

    # Void pixels stay out of the user's metrics.
    expected = keras.metrics.MeanIoU(4, ignore_class=255)(LABELS, np.argmax(student(IMAGES), -1))
    assert logs["val_miou"][-1] == pytest.approx(float(expected))


def test_mistakes_are_named():
    teacher = kd.wrap(network())
    for action, message in (
        (lambda: kd.wrap(network(), features={"encoder": "bakbone"}), "no layer 'bakbone'.*backbone"),
        (lambda: kd.wrap(keras.Sequential([keras.Input((3,)), layers.Dense(2)])), "functional model"),
        (lambda: kd.wrap(network(), head="backbone").grow(1), "Cannot grow 'backbone'"),
        (lambda: kd.Distiller(network()), r"wrap\(\)"),
        (lambda: kd.Distiller(teacher, None, [kd.OutputLoss()]), "need a teacher"),
        (lambda: kd.Distiller(teacher, teacher), "teacher's weights"),
        (lambda: kd.Distiller(teacher, teacher.grow(1)), "student comes first"),
        (lambda: kd.Distiller(teacher.grow(1), teacher, [kd.FeatureLoss()]), r"reads \['encoder'\]"),
        (lambda: kd.Distiller(teacher).compile("adam", "mse"), "without `loss`"),
    ):
        with pytest.raises(kd.InputError, match=message):
            action()


def test_the_example_learns_new_classes_and_keeps_old_ones(capsys):
    runpy.run_path(str(ROOT / "examples/unet.py"))
    accuracies = ast.literal_eval(capsys.readouterr().out.rpartition("class: ")[2])
    assert len(accuracies) == 5
    assert min(accuracies) > 0.7
