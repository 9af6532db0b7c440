import keras
import numpy as np
import pytest
import tensorflow as tf

import kd_incremental as kd
from kd_incremental.devices.precision import precision
from kd_incremental.distillation.freezing import freeze
from kd_incremental.distillation.optimizer import Momentum
from kd_incremental.methods import ALGORITHMS
from kd_incremental.methods.mib import unbiased_cross_entropy
from kd_incremental.settings.completion import make_config
from tests.helpers import random_batch, relative_error, tiny_model

BATCH = random_batch(4)
EVERY_LOSS = tuple(name for name, method in ALGORITHMS.items() if not method.stands_alone)


def distiller(losses=("cls_t",), scheme="none", backbone="tiny", optimizer=None, **options):
    teacher = tiny_model(backbone=backbone)
    student = teacher.grow(["bird"])
    freeze(student.encoder, scheme)
    config = make_config(loss=losses, lambda_d=(1,), distill_pixels="old", enc_blocks="all")
    model = kd.Distiller(student, teacher, config.losses(), weight_decay=0.01)
    model.compile(optimizer or Momentum(0.01), **options)
    return model, student, teacher


def flat(model):
    return np.concatenate([weight.ravel() for weight in model.get_weights()])


@pytest.mark.parametrize(
    ("scheme", "backbone", "frozen"),
    [
        ("none", "tiny", []),
        ("encoder", "tiny", ["block1", "block2", "block3", "block4", "block5"]),
        ("first_two", "mobilenet_v2", ["stem", "0_depthwise"]),
    ],
)
def test_fit_changes_only_what_it_should(scheme, backbone, frozen):
    model, student, teacher = distiller(("cls_t", "enc"), scheme, backbone)
    before, taught = student.get_weights(), flat(teacher)
    model.fit(*BATCH, batch_size=2, epochs=2, verbose=0)
    assert flat(teacher).tobytes() == taught.tobytes()
    for weight, old in zip(student.weights, before, strict=True):
        fixed = "moving" in weight.name or weight.path.split("/")[-2] in frozen
        assert (weight.numpy().tobytes() == old.tobytes()) == fixed, weight.path


def test_the_first_two_layers_of_a_resnet():
    model = tiny_model(backbone="resnet50")
    freeze(model.encoder, "first_two")
    assert [name for name, conv in model.encoder.convs.items() if not conv.trainable] == ["stem", "2_0_a"]


def test_the_loss_is_the_weighted_sum_and_mib_brings_its_cross_entropy():
    teacher = tiny_model()
    student = tiny_model(("background", "cat", "dog", "bird"), seed=1)
    model = kd.Distiller(student, teacher, [kd.MiBLoss(weight=3), kd.FeatureLoss(weight=5)], weight_decay=0.1)
    model.compile()
    logs = model.evaluate(*BATCH, verbose=0, return_dict=True)
    squares = sum(np.sum(weight.numpy() ** 2) for weight in student.weights if weight.name == "kernel")
    assert logs["loss"] == pytest.approx(logs["cross_entropy"] + 3 * logs["mib"] + 5 * logs["feature"] + 0.05 * squares)
    assert logs["cross_entropy"] == pytest.approx(float(unbiased_cross_entropy(student(BATCH[0]), BATCH[1], 3)))


def test_one_encoder_pass_serves_both_only_when_the_encoders_are_equal(monkeypatch):
    model, student, teacher = distiller(("dec", "enc"), "encoder", run_eagerly=True)
    student.aspp.bias.assign(np.ones((4, 4)))
    passes = []
    blocks = teacher.encoder.blocks
    monkeypatch.setattr(teacher.encoder, "blocks", lambda x: passes.append(1) or blocks(x))
    logs = model.evaluate(*BATCH, verbose=0, return_dict=True)
    assert (logs["dec"], logs["enc"], passes) == (pytest.approx(1), 0, [])
    teacher.encoder.convs["block5"].beta.assign(np.ones(48))
    model.compile(run_eagerly=True)
    assert model.evaluate(*BATCH, verbose=0, return_dict=True)["enc"] > 0


def test_all_void_crops_and_crops_without_old_classes_are_finite():
    model, student, _ = distiller(EVERY_LOSS)
    for label, zero in ((255, ["cross_entropy", "cls", "cls_t"]), (3, ["cls", "cls_t"])):
        logs = model.fit(BATCH[0] * 0, np.full_like(BATCH[1], label), verbose=0).history
        assert np.isfinite(list(logs.values())).all()
        assert [logs[name] for name in zero] == [[0]] * len(zero)
    assert np.isfinite(flat(student)).all()


@pytest.mark.slow
def test_the_step_compiles_under_xla():
    changes = []
    for jit_compile in (False, True):
        model, student, _ = distiller(EVERY_LOSS, jit_compile=jit_compile)
        before = flat(student)
        model.fit(*BATCH, epochs=2, shuffle=False, verbose=0)
        assert model.jit_compile == jit_compile
        changes.append(flat(student) - before)
    assert relative_error(*changes) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["mixed_bfloat16", "mixed_float16"])
def test_mixed_precision_keeps_weights_and_losses_in_float32(policy):
    exact, reference, _ = distiller(("cls_t", "enc", "spkd_avg"))
    with precision(policy):
        model, student, _ = distiller(("cls_t", "enc", "spkd_avg"))
    if policy == "mixed_float16":
        model.compile(keras.optimizers.LossScaleOptimizer(Momentum(0.01)))
    features, before = student.features(BATCH[0]), flat(student)
    assert (features["encoder"].dtype.name, features["logits"].dtype.name) == (policy.removeprefix("mixed_"), "float32")
    assert {weight.dtype for weight in student.weights} == {"float32"}
    losses = [m.fit(*BATCH, shuffle=False, verbose=0).history["loss"] for m in (model, exact)]
    assert relative_error(*losses) < 0.01
    assert relative_error(flat(student) - before, flat(reference) - before) < 0.1


def test_a_users_loss_can_bring_its_own_cross_entropy():
    class Own(kd.Loss):
        def __call__(self, student, teacher, labels):
            return tf.constant(2.0)

        def own_cross_entropy(self, student, teacher, labels):
            return tf.cast(10 * tf.shape(student["logits"])[-1] + tf.shape(teacher["logits"])[-1], tf.float32)

    teacher = tiny_model()
    model = kd.Distiller(teacher.grow(["bird"]), teacher, [kd.FeatureLoss(), Own(["encoder"], weight=3)])
    model.compile()
    logs = model.evaluate(*BATCH, verbose=0, return_dict=True)
    assert (logs["cross_entropy"], logs["loss"]) == (43, 49)
    with pytest.raises(kd.InputError, match="mib and Own each bring"):
        kd.Distiller(teacher.grow(["bird"]), teacher, [kd.MiBLoss(), Own()])
