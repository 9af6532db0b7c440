"""The product's model and train_step against recordings of the authors' TensorFlow 1 code."""

import functools
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf

import kd_incremental as kd
from kd_incremental import convert
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.distillation.freezing import freeze
from kd_incremental.distillation.optimizer import Momentum, polynomial_decay
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.weights import read_pretrained, tf1
from kd_incremental.reading.datasets.voc import CLASSES
from kd_incremental.settings.config import make_config
from kd_incremental.training.loop import trace_update
from tests.helpers import ROOT, relative_error

RECORDINGS = ROOT / "tests/fixtures/parity"
OUTPUTS, LOSSES, CHANGES = 1e-4, 1e-4, 1e-2


@pytest.fixture(scope="module")
def seeded():
    module = runpy.run_path(str(RECORDINGS / "seeded.py"))
    return SimpleNamespace(
        batch=module["batch"],
        names=list(module["SHAPES"]),
        weights=functools.cache(module["weights"]),
        teacher_and_student=functools.cache(module["teacher_and_student"]),
    )


def paper_model(tensors, step_sizes):
    config = make_config(dataset="voc")
    geometry = {name: getattr(config, name) for name in ("backbone", "output_stride", "aspp_rates")}
    model = DeepLab(ModelSpec(style="original", channels=CLASSES, step_sizes=step_sizes, **geometry))
    tf1.load_deeplab(model, tensors, "the recording")
    return model


def tensors_of(model):
    tensors = {
        name: weight.numpy()
        for key, conv in model.encoder.convs.items()
        for name, weight in zip(tf1.tensor_names(key), conv.weights, strict=True)
    }
    for kind, stacked in zip(("weights", "biases"), model.aspp.get_weights(), strict=True):
        tensors |= {f"fc1_voc12_c{branch}/{kind}": value for branch, value in enumerate(stacked)}
    return tensors


def assert_forward(model, seeded):
    recorded = np.load(RECORDINGS / "forward.npz")
    for height, width in ((97, 97), (210, 236)):
        features = model.features(tf.constant(seeded.batch(1, 1, height, width)[0]))
        ours = {
            "features_first_8": features["encoder"][..., :8],
            "aspp_sum": sum(features[f"branch{number}"] for number in (1, 2, 3, 4)),
            "logits_every_5th": features["logits"][:, ::5, ::5],
        }
        for name, value in ours.items():
            assert relative_error(np.squeeze(value), np.squeeze(recorded[f"{height}x{width}/{name}"])) < OUTPUTS, name


def test_forward(seeded):
    model = paper_model(seeded.weights(1), (21,))
    assert {name: value.shape for name, value in tensors_of(model).items()} == {
        name: value.shape for name, value in seeded.weights(1).items()
    }
    assert_forward(model, seeded)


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


@pytest.mark.parametrize(
    ("recording", "loss", "frozen"),
    [("finetune", "none", False), ("cls", "cls", False), ("enc", "enc", False), ("frozen_cls", "cls", True)],
)
def test_three_updates(seeded, recording, loss, frozen):
    recorded = np.load(RECORDINGS / f"{recording}.npz")
    taught, start = seeded.teacher_and_student(1)
    if frozen:
        start = {name: (start if name.startswith("fc1") else taught)[name] for name in start}
    student = paper_model(start, (20, 1))
    freeze(student, "encoder" if frozen else "none")
    losses = make_config(dataset="voc", loss=(loss,)).losses()  # The paper preset's own lambda and pixels.
    distiller = kd.Distiller(student, paper_model(taught, (20,)), losses, weight_decay=0 if frozen else 0.05)
    distiller.compile(Momentum(polynomial_decay(2e-4, 3)))
    distiller.optimizer.build(student.trainable_variables)

    update = trace_update(distiller, tf.distribute.get_strategy())
    logs = [update(seeded.batch(1 + i, 2, 97, 97)) for i in range(3)]

    np.testing.assert_allclose([log["cross_entropy"] for log in logs], recorded["cross_entropy"], rtol=LOSSES)
    if losses:
        np.testing.assert_allclose([log[loss] for log in logs], recorded["distillation"], rtol=LOSSES)
    changes = {name: value - start[name] for name, value in tensors_of(student).items()}
    norms = [np.linalg.norm(changes[name]) for name in seeded.names]
    np.testing.assert_allclose(norms, recorded["change_norms"], rtol=CHANGES)
    whole = [key for key in recorded if key.startswith("change/")]
    assert len(whole) == 5
    for key in whole:
        difference = np.linalg.norm(changes[key.removeprefix("change/")] - recorded[key])
        assert difference <= CHANGES * np.linalg.norm(recorded[key]), key
