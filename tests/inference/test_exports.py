"""Exported models give the masks of `predict`, without TensorFlow's Python."""

import dataclasses
import json

import cv2
import numpy as np
import onnx
import onnxruntime
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from PIL import Image

import kd_incremental as kd
from kd_incremental import export
from kd_incremental.models.keras_file import build_network, save_model
from tests.helpers import discs, refusal, tiny_model

pytestmark = pytest.mark.slow

NAMES = ["background", "car", "écrou"]
SIZES = ((64, 64), (37, 91), (333, 250))
DEEPLABS = {
    "aligned": {"upsampling": "aligned", "working_size": 100},
    "original": {"backbone": "mobilenet_v2", "output_stride": 16},
    "v3": {"decoder": "v3", "upsampling": "half_pixel", "aspp_rates": (1, 2, 4)},
}


def photo(size):
    return np.asarray(Image.fromarray(discs(7, 1, car=1, bike=2)[0][0]).resize(size[::-1]))


@pytest.fixture(scope="module", params=["dino", *DEEPLABS])
def model(request, small_dino, tmp_path_factory):
    folder, pairs = tmp_path_factory.mktemp("model"), discs(0, 4, car=1, bike=2)
    if request.param == "dino":
        kd.Learner(folder, pretrained=small_dino, working_size=140).learn(pairs, NAMES)
    else:
        network = build_network(dataclasses.replace(tiny_model(NAMES).spec, **DEEPLABS[request.param]))
        network.randomize(np.random.default_rng(0))
        # Centred logits, so that all the classes appear.
        network.head.bias.assign_sub(
            np.mean(network(photo(SIZES[0])[None]), (0, 1, 2)) / np.size(network.head.bias[..., 0])
            + 0 * network.head.bias
        )
        save_model(network, folder / "model.keras")
    return kd.Learner(folder)


def assert_like_predict(model, image, ids, probabilities):
    expected = model.predict(image)
    assert len(np.unique(expected)) > 1
    assert np.mean(ids == expected) >= 0.995
    assert np.abs(probabilities - model.probabilities(image)).mean() < 2e-3


def test_onnx_takes_any_size_and_batch(model, tmp_path):
    assert export.main([f"--model={model.path}", f"--output={tmp_path}/model.onnx"]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    assert json.loads(session.get_modelmeta().custom_metadata_map["class_names"]) == NAMES
    for count, size in zip((2, 1, 1), SIZES, strict=True):
        ids, probabilities = session.run(["class_ids", "probabilities"], {"images": np.stack([photo(size)] * count)})
        assert_like_predict(model, photo(size), ids[-1], probabilities[-1])


@pytest.mark.parametrize("model", ["dino", "aligned"], indirect=True)
def test_opencv_runs_onnx_of_a_fixed_size(model, tmp_path):
    assert export.main([f"--model={model.path}", f"--output={tmp_path}/model.onnx", "--size=131,250"]) == 0
    network = cv2.dnn.readNetFromONNX(str(tmp_path / "model.onnx"))
    network.setInput(photo((131, 250))[None].astype(np.float32))
    ids, probabilities = network.forward(["class_ids", "probabilities"])
    assert_like_predict(model, photo((131, 250)), ids[0], probabilities[0])


def test_int8_is_smaller_and_gives_nearly_the_same_masks(model, tmp_path, capsys):
    flags = [f"--model={model.path}", f"--output={tmp_path}/int8.onnx", "--int8"]
    if (model.path / "model.keras").exists():
        assert "--int8 is for DINOv2" in refusal(export, flags, capsys)
        return
    assert export.main(flags) == 0
    weights = onnx.load(tmp_path / "int8.onnx").graph.initializer
    in_8_bits = sum(np.prod(each.dims) for each in weights if each.data_type == onnx.TensorProto.INT8)
    assert in_8_bits > sum(np.prod(each.dims) for each in weights) / 2
    session = onnxruntime.InferenceSession(tmp_path / "int8.onnx", providers=["CPUExecutionProvider"])
    (ids,) = session.run(["class_ids"], {"images": photo(SIZES[2])[None]})
    assert np.mean(ids[0] == model.predict(photo(SIZES[2]))) >= 0.98


def test_litert_takes_its_one_size(model, tmp_path):
    assert export.main([f"--model={model.path}", f"--output={tmp_path}/model.tflite", "--size=131,250"]) == 0
    result = Interpreter(str(tmp_path / "model.tflite")).get_signature_runner()(images=photo((131, 250))[None])
    assert [name.decode() for name in result["class_names"]] == NAMES
    assert_like_predict(model, photo((131, 250)), result["class_ids"][0], result["probabilities"][0])


@pytest.mark.parametrize("model", ["dino"], indirect=True)
def test_a_saved_model_of_dinov2(model, tmp_path, capsys):
    assert export.main([f"--model={model.path}", f"--output={tmp_path}/saved"]) == 0
    result = tf.saved_model.load(tmp_path / "saved")(photo(SIZES[2])[None])
    assert_like_predict(model, photo(SIZES[2]), result["class_ids"][0], result["probabilities"][0])
    assert "--size=HEIGHT,WIDTH" in refusal(export, [f"--model={model.path}", f"--output={tmp_path}/a.tflite"], capsys)
    assert "does not apply" in refusal(export, [f"--model={model.path}", f"--output={tmp_path}/a", "--int8"], capsys)
