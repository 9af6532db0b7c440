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


@pytest.mark.slow
def test_the_example_learns_new_classes_and_keeps_old_ones(capsys):
    runpy.run_path(str(ROOT / "examples/unet.py"))
    accuracies = ast.literal_eval(capsys.readouterr().out.rpartition("class: ")[2])
    assert len(accuracies) == 5
    assert min(accuracies) > 0.7


def probabilities(model):
    return tf.nn.softmax(model(IMAGES)).numpy()


def built(*rest, sequential=False):
    keras.utils.set_random_seed(0)
    stack = [layers.Conv2D(6, 3, padding="same", activation="relu", name="body"), *rest]
    if sequential:
        return keras.Sequential([keras.Input((8, 8, 3)), *stack])
    x = inputs = keras.Input((8, 8, 3))
    for layer in stack:
        x = layer(x)
    return keras.Model(inputs, x)


def nested():
    inner = built(layers.MaxPooling2D(name="pooled"))
    backbone = keras.Model(inner.input, [inner.get_layer("body").output, inner.output], name="backbone")
    inputs = keras.Input((8, 8, 3))
    return keras.Model(inputs, keras.Sequential([layers.Conv2D(3, 1)], name="decoder")(backbone(inputs)[0]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: built(layers.MaxPooling2D(), layers.Conv2DTranspose(3, 3, 2, padding="same")),
        lambda: built(layers.SeparableConv2D(3, 3, padding="same")),
        lambda: built(layers.Conv2D(3, 1, use_bias=False)),
        lambda: built(layers.Conv2D(3, 1), sequential=True),
        nested,
    ],
)
def test_models_as_people_build_them_grow_and_give_features(make):
    teacher = kd.wrap(make(), features={"encoder": "body"})
    student, before = teacher.grow(2, from_background=True), probabilities(teacher)
    third = before[..., :1] / 3
    np.testing.assert_allclose(
        probabilities(student), np.concatenate([third, before[..., 1:], third, third], -1), rtol=1e-4
    )
    features = [model.features(IMAGES)["encoder"] for model in (student, teacher)]
    assert features[0].shape == (4, 8, 8, 6)
    np.testing.assert_array_equal(*features)
    assert not {*map(id, student.weights)} & {*map(id, teacher.weights)}


@pytest.mark.parametrize("ending", [None, layers.Activation("sigmoid"), keras.ops.sigmoid])
def test_a_sigmoid_is_read_before_it_and_grows_into_a_softmax(ending):
    model = built(*([layers.Conv2D(3, 1), ending] if ending else [layers.Conv2D(3, 1, activation="sigmoid")]))
    weights, teacher = model.get_weights(), kd.wrap(model)
    assert all(map(np.array_equal, weights, model.get_weights()))
    np.testing.assert_allclose(tf.sigmoid(teacher(IMAGES)), model(IMAGES), atol=1e-6)
    with pytest.warns(UserWarning, match="softmax"):
        student = teacher.grow(1, from_background=True)
    np.testing.assert_allclose(student.model(IMAGES)[..., 1:3], probabilities(teacher)[..., 1:], atol=1e-5)


def test_small_logits_are_not_taken_for_a_sigmoid():
    model = built(layers.Conv2D(3, 1, kernel_initializer="zeros", bias_initializer=keras.initializers.Constant(0.5)))
    np.testing.assert_array_equal(kd.wrap(model)(IMAGES), model(IMAGES))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: kd.wrap(built(layers.Conv2D(1, 1, activation="sigmoid"))), "Give the head two"),
        (lambda: kd.wrap(built(layers.Conv2D(3, 1), layers.Reshape((64, 3)))), "flattens"),
        (lambda: kd.wrap(nested().get_layer("backbone")), "Choose the main output"),
        (lambda: kd.wrap(built(layers.Conv2D(3, 3))), "8x8 pixels into 6x6.*ZeroPadding2D"),
        (lambda: kd.wrap(nested(), features={"encoder": "backbone"}), "inside it: .*backbone/pooled"),
        (lambda: kd.wrap(built(layers.Conv2D(3, 1), layers.Lambda(tf.sigmoid))).grow(1), "as a sigmoid does"),
    ],
)
def test_a_model_that_cannot_serve_is_told_what_to_do(action, message):
    with pytest.raises(kd.InputError, match=message):
        action()
