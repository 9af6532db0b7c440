"""The product's model and train_step against recordings of the authors' TensorFlow 1 code."""

import numpy as np
import pytest
import tensorflow as tf

import kd_incremental as kd
from kd_incremental import convert
from kd_incremental.distillation.parity import UPDATES, Recordings, paper_model, tensors_of
from kd_incremental.models.weights import read_pretrained
from kd_incremental.settings.completion import make_config
from tests.helpers import ROOT

RECORDINGS = ROOT / "tests/fixtures/parity"


@pytest.fixture(scope="module")
def seeded():
    return Recordings(RECORDINGS)


def assert_forward(model, seeded):
    assert seeded.forward_errors(model)["outputs"] < 1e-4


def test_forward(seeded):
    model = paper_model(seeded.weights(1), (21,))
    assert {name: value.shape for name, value in tensors_of(model).items()} == {
        name: value.shape for name, value in seeded.weights(1).items()
    }
    assert_forward(model, seeded)
    model.aspp.kernel.assign(model.aspp.kernel * 1.001)
    assert seeded.forward_errors(model)["outputs"] > 1e-4


@pytest.mark.slow
def test_convert_of_a_v1_checkpoint(seeded, tmp_path):
    weights, checkpoint = seeded.weights(1), tmp_path / "model.ckpt"
    tf.raw_ops.Save(filename=str(checkpoint), tensor_names=list(weights), data=list(weights.values()))
    assert convert.main([f"--source={checkpoint}", f"--output={tmp_path}/rgb.keras"]) == 0
    model = kd.load_model(tmp_path / "rgb.keras")
    assert_forward(model, seeded)
    assert model.class_names[20] == "tvmonitor"
    assert read_pretrained(str(checkpoint), "resnet101").style == "original"

    assert convert.main([f"--source={checkpoint}", f"--output={tmp_path}/bgr.keras", "--channel_order=bgr"]) == 0
    image = seeded.batch(1, 1, 33, 33)[0]
    np.testing.assert_array_equal(kd.load_model(tmp_path / "bgr.keras")(image[..., ::-1]), model(image))


@pytest.mark.parametrize("recording", ["finetune", "cls", "enc", "frozen_cls"])
def test_three_updates(seeded, recording):
    assert sum(key.startswith("change/") for key in np.load(RECORDINGS / f"{recording}.npz")) == 5
    loss, _ = UPDATES[recording]
    errors = seeded.update_errors(recording, make_config(preset="paper", loss=(loss,)).losses())
    assert errors["losses"] <= 1e-4
    assert errors["changes"] <= 1e-2
