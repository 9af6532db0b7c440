import json
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import kd_incremental as kd
from kd_incremental.benchmarks.baseline import Baseline
from kd_incremental.benchmarks.updates import random_model
from kd_incremental.core import tiles
from kd_incremental.inference import predictor
from kd_incremental.models.deeplab import inference
from kd_incremental.models.deeplab.aspp import Aspp
from kd_incremental.models.keras_file import save_model
from tests.helpers import random_batch, relative_error, tiny_model

IMAGES = random_batch(3)[0]


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 10))
def test_the_decoder_is_dilated_convolutions(height, width, rate):
    rng, aspp = np.random.default_rng(0), Aspp(5, 3, (rate, 2))
    aspp.set_weights([rng.normal(size=weight.shape) for weight in aspp.weights])
    x = tf.constant(rng.normal(size=(2, height, width, 5)), tf.float32)
    for branch, kernel, bias, dilation in zip(aspp(x), *aspp.get_weights(), (rate, 2), strict=True):
        assert relative_error(branch, tf.nn.atrous_conv2d(x, kernel, dilation, "SAME") + bias) < 1e-5


def test_the_benchmarks_baseline_is_the_same_network():
    model = random_model("paper")
    baseline = Baseline(model, frozen=False)
    assert relative_error(baseline.logits(tf.constant(IMAGES)), model(IMAGES)) < 1e-4
    assert sum(map(np.size, baseline.trainable)) == sum(np.prod(weight.shape) for weight in model.trainable_weights)
    assert model.encoder(tf.zeros([1, 321, 321, 3]))["block5"].shape == (1, 41, 41, 2048)


def test_growing_keeps_the_old_logits():
    model = tiny_model(("background", "cat", "reserve"), known=2)
    model.aspp.bias.assign(np.arange(12).reshape(4, 3))
    grown = model.grow(["dog", "bird"])
    assert grown.class_names == ["background", "cat", "dog", "bird"]
    assert [item.id for item in grown.spec.classes] == [0, 1, 2, 3]
    assert relative_error(grown(IMAGES)[..., :2], model(IMAGES)[..., :2]) < 1e-6
    with pytest.raises(kd.InputError, match="new, distinct"):
        model.grow(["CAT"])


def test_mibs_start_shares_the_backgrounds_probability():
    model = tiny_model()
    before, after = (tf.nn.softmax(m(IMAGES)).numpy() for m in (model, model.grow(["x", "y"], from_background=True)))
    third = before[..., :1] / 3
    np.testing.assert_allclose(after, np.concatenate([third, before[..., 1:], third, third], axis=-1), rtol=1e-4)


def test_a_saved_model_is_the_same_and_opens_in_safe_mode(tmp_path):
    model = tiny_model(("background", "é $x$", "reserve"), known=2)
    save_model(model, tmp_path / "model.keras")
    for loaded in (kd.load_model(tmp_path), keras.saving.load_model(tmp_path / "model.keras", safe_mode=True)):
        assert (loaded.spec, loaded.class_names) == (model.spec, ["background", "é $x$"])
        np.testing.assert_array_equal(loaded(IMAGES), model(IMAGES))


def test_a_model_file_cannot_run_code(tmp_path):
    marker = tmp_path / "ran"
    payload = keras.layers.Lambda(lambda x, path=str(marker): (__import__("pathlib").Path(path).touch(), x)[1])
    hostile = keras.Sequential([keras.Input((1,)), payload])
    hostile.save(tmp_path / "lambda.keras")
    marker.unlink(missing_ok=True)
    with pytest.raises(kd.InputError, match="did not write"):
        kd.load_model(tmp_path / "lambda.keras")

    save_model(tiny_model(), tmp_path / "model.keras")
    with zipfile.ZipFile(tmp_path / "model.keras") as ours, zipfile.ZipFile(tmp_path / "mixed.keras", "w") as mixed:
        config = json.loads(ours.read("config.json"))
        config["config"]["extra"] = config["compile_config"] = keras.saving.serialize_keras_object(hostile)
        for name in ours.namelist():
            mixed.writestr(name, json.dumps(config) if name == "config.json" else ours.read(name))
    assert kd.load_model(tmp_path / "mixed.keras").class_names == ["background", "cat", "dog"]
    assert not marker.exists()


@pytest.mark.parametrize("damage", [lambda raw: raw[:-200], lambda raw: raw[:90_000] + b"oops" + raw[90_004:]])
def test_a_damaged_model_is_named(tmp_path, damage):
    path = tmp_path / "model.keras"
    save_model(tiny_model(), path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(kd.InputError, match=r"model\.keras is damaged"):
        kd.load_model(path)


def test_an_archive_that_was_compressed_still_opens(tmp_path):
    model = tiny_model()
    save_model(model, tmp_path / "plain.keras")
    with zipfile.ZipFile(tmp_path / "plain.keras") as plain, zipfile.ZipFile(tmp_path / "model.keras", "w") as packed:
        for name in plain.namelist():
            packed.writestr(name, plain.read(name), zipfile.ZIP_DEFLATED)
    assert kd.load_model(tmp_path).frozen_digest() == model.frozen_digest()


def test_prediction_traces_once_and_tiles_agree_with_the_whole(monkeypatch):
    predict, rng = predictor.Predictor(tiny_model()), np.random.default_rng(0)
    for size in ((1, 1), (20, 31), (200, 264)):
        image = rng.integers(0, 256, (*size, 3), np.uint8)
        whole = predict(image)
        assert whole.shape == size
    for name, value in (("WHOLE_PIXELS", 100), ("TILE", 64), ("MARGIN", 48)):
        monkeypatch.setattr(tiles, name, value)
    assert len(np.unique(whole)) > 1
    assert np.mean(predict(image) != whole) < 1e-4
    traced = len(inference._TRACED)
    other = tiny_model(seed=1)
    assert relative_error(predictor.Predictor(other).logits(image), other(image[None])[0]) < 1e-6
    assert len(inference._TRACED) == traced
