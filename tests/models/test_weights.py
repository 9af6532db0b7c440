"""Each reader against the source library's own model, on random weights."""

import importlib
import json

import h5py
import keras
import numpy as np
import pytest
import safetensors.numpy
import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.models.encoders.encoder import build_encoder
from kd_incremental.models.encoders.resnet import original_names
from kd_incremental.models.weights import read_pretrained
from tests.helpers import relative_error
from tests.models.record_torchvision import CHANNELS, RECORDING, SIZES, seeded_image, seeded_tensor

BACKBONES = ("resnet50", "resnet101", "mobilenet_v2")


def loaded(source, backbone, output_stride=32):
    pretrained = read_pretrained(str(source), backbone)
    encoder = build_encoder(backbone, pretrained.style, output_stride)
    pretrained.load_into(encoder)
    return encoder


def assert_features(source, backbone, expected, channels=slice(None)):
    """At the library's stride for both sizes; dilated, every fourth position is the library's."""
    plain, dilated = loaded(source, backbone), loaded(source, backbone, 8)
    for size in SIZES:
        assert relative_error(plain(seeded_image(size))["block5"][..., channels], expected(size)) < 1e-4
    assert relative_error(dilated(seeded_image(size))["block5"][:, ::4, ::4, channels], expected(size)) < 1e-4


def torchvision_tensors(backbone):
    shapes = json.loads(np.load(RECORDING)[f"{backbone}/shapes"].tobytes())
    return {name: seeded_tensor(name, shape) for name, shape in shapes.items()}


def keras_model(backbone, include_top=False):
    name = {"resnet50": "ResNet50", "resnet101": "ResNet101", "mobilenet_v2": "MobileNetV2"}[backbone]
    model = getattr(keras.applications, name)(weights=None, include_top=include_top)
    for weight in model.weights:
        weight.assign(seeded_tensor(weight.path, tuple(weight.shape)))
    return model


@pytest.fixture(scope="module")
def keras_mobilenet():
    return keras_model("mobilenet_v2")


@pytest.mark.slow
@pytest.mark.parametrize("backbone", BACKBONES)
def test_torchvision(tmp_path, backbone):
    safetensors.numpy.save_file(torchvision_tensors(backbone), tmp_path / "weights.bin")
    assert_features(
        tmp_path / "weights.bin", backbone, lambda size: np.load(RECORDING)[f"{backbone}/{size[0]}"], CHANNELS
    )


@pytest.mark.slow
@pytest.mark.parametrize("backbone", BACKBONES)
def test_keras_applications(tmp_path, backbone):
    model = keras_model(backbone)
    model.save_weights(tmp_path / "a.weights.h5")
    module = keras.applications.mobilenet_v2 if backbone == "mobilenet_v2" else keras.applications.resnet

    def expected(size):
        # Keras's MobileNetV2 pads by the input size that it was built for.
        sized = model
        if backbone == "mobilenet_v2":
            sized = keras.applications.MobileNetV2((*size, 3), weights=None, include_top=False)
            sized.set_weights(model.get_weights())
        return sized(module.preprocess_input(seeded_image(size)))

    assert_features((tmp_path / "a.weights.h5").rename(tmp_path / "renamed"), backbone, expected)


@pytest.mark.slow
def test_keras_containers_and_a_classifier_on_top(tmp_path, keras_mobilenet):
    keras_mobilenet.save_weights(tmp_path / "plain.weights.h5")
    keras_mobilenet.save(tmp_path / "plain.h5")
    with_top = keras_model("mobilenet_v2", include_top=True)
    with_top.save(tmp_path / "top.h5")
    with_top.save(tmp_path / "top.keras")
    assert len({read_pretrained(str(path), "mobilenet_v2").digest for path in tmp_path.iterdir()}) == 1
    with pytest.raises(InputError, match=r"(?s)does not fit.*ResNet50.*conv1_conv: missing"):
        loaded(tmp_path / "plain.h5", "resnet50")
    with h5py.File(tmp_path / "plain.weights.h5", "r+") as file:
        del file["layers/batch_normalization_3"]
    with pytest.raises(InputError, match="does not fit"):
        loaded(tmp_path / "plain.weights.h5", "mobilenet_v2")


def test_imagenet_comes_through_keras(tmp_path, server, monkeypatch, keras_mobilenet):
    monkeypatch.setattr(
        importlib.import_module("keras.src.applications.mobilenet_v2"), "BASE_WEIGHT_PATH", f"{server.url}/"
    )
    monkeypatch.setattr("keras.src.backend.config._KERAS_DIR", str(tmp_path))
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    with pytest.raises(InputError, match=r"could not fetch.*404.*--pretrained"):
        read_pretrained("imagenet", "mobilenet_v2")
    served = server.folder / server.requests[0].lstrip("/")
    keras_mobilenet.save(served)
    assert read_pretrained("imagenet", "mobilenet_v2").digest == read_pretrained(str(served), "mobilenet_v2").digest


def test_tf1_checkpoints(tmp_path, caplog):
    encoder = build_encoder("resnet101", "original", 8)
    tensors = {
        name: seeded_tensor(name, tuple(weight.shape))
        for key, conv in encoder.convs.items()
        for name, weight in zip(original_names(key), conv.weights, strict=True)
    }
    old_names = [name.replace("/", "/BatchNorm/") if name.startswith("bn") else name for name in tensors]
    values = [*tensors.values(), np.zeros(3)]
    tf.raw_ops.Save(
        filename=f"{tmp_path}/deeplab_resnet_init.ckpt", tensor_names=[*old_names, "fc1_voc12_c0/biases"], data=values
    )
    names = [*tensors, "conv1/weights/Momentum"]
    tf.raw_ops.SaveV2(
        prefix=f"{tmp_path}/deeplab_resnet.ckpt", tensor_names=names, shape_and_slices=[""] * len(names), tensors=values
    )
    for name in ("_init.ckpt", ".ckpt", ".ckpt.index", ".ckpt.data-00000-of-00001"):
        caplog.clear()
        read_pretrained(f"{tmp_path}/deeplab_resnet{name}", "resnet101").load_into(encoder)
        assert all(
            map(np.array_equal, (w for conv in encoder.convs.values() for w in conv.get_weights()), tensors.values())
        )
        assert ("trained on VOC" in caplog.text) == (name != "_init.ckpt")


def test_every_tensor_loads_or_the_load_fails(tmp_path):
    path, tensors = tmp_path / "a.safetensors", torchvision_tensors("mobilenet_v2")
    del tensors["features.3.conv.3.running_var"], tensors["features.0.0.weight"]
    tensors["features.1.conv.2.bias"][0] = np.nan
    tensors["features.18.1.bias"] = np.zeros(3, np.float32)
    safetensors.numpy.save_file(tensors, path)
    with pytest.raises(InputError) as caught:
        loaded(path, "mobilenet_v2")
    for part in ("3.running_var: missing", "0.0.weight: missing", "2.bias: holds NaN", "has shape (3,)"):
        assert part in str(caught.value)


def test_a_deeper_resnet_does_not_load_into_a_shallower_one(tmp_path):
    safetensors.numpy.save_file(torchvision_tensors("resnet101"), tmp_path / "a.safetensors")
    with pytest.raises(InputError, match="has no place in this backbone"):
        loaded(tmp_path / "a.safetensors", "resnet50")


@pytest.mark.parametrize(
    "content", [None, b"", b"<html>404</html>", b"\x89HDF\r\n\x1a\ncut", b"PK\x03\x04cut", b"\x40\0\0\0\0\0\0\0{cut"]
)
def test_a_missing_or_broken_file_is_named(tmp_path, content):
    if content is not None:
        (tmp_path / "weights.ckpt").write_bytes(content)
    with pytest.raises(InputError, match=r"weights\.ckpt"):
        loaded(tmp_path / "weights.ckpt", "resnet101")
