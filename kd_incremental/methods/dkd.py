"""Decomposed knowledge distillation (Baek et al., NeurIPS 2022), as its authors' program computes it.

Each class has its own sigmoid. Channel 0 is an auxiliary classifier, which learns to say no everywhere and gives each
new class its start.
"""

from __future__ import annotations

from types import MappingProxyType

import numpy as np

from kd_incremental.core.lazy import tf
from kd_incremental.distillation.algorithm import Algorithm, Setting
from kd_incremental.distillation.context import StepContext
from kd_incremental.distillation.loss import Features, Loss
from kd_incremental.methods.shared import (
    CLASSIFIER,
    NewClassSigmoids,
    binary_cross_entropy,
    check_sigmoid_step,
    classify,
    resize,
    two_positive,
)


class Auxiliary(Loss):
    needs_teacher = False

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        logits = classify(student, slice(1), tf.stop_gradient(student["decoded"]))
        return tf.reduce_mean(tf.nn.softplus(resize(logits, labels)))


class OldSigmoids(Loss):
    """The teacher's probabilities are the targets of the old object classes."""

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        old = slice(1, teacher["bias"].shape[0])
        ours, theirs = (resize(classify(features, old), labels) for features in (student, teacher))
        return binary_cross_entropy(ours, tf.sigmoid(theirs))


class Evidence(Loss):
    """Distils the part of each old class's logit that comes from the weights of one sign."""

    def __init__(self, sign: int, *, weight: float, name: str) -> None:
        super().__init__(CLASSIFIER, weight=weight, name=name)
        self.sign = sign

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        old = slice(1, teacher["bias"].shape[0])
        ours, theirs = (
            tf.tensordot(features["decoded"], self.sign * tf.nn.relu(self.sign * features["kernel"][:, old]), 1)
            for features in (student, teacher)
        )
        return binary_cross_entropy(ours, tf.sigmoid(theirs))


class Dkd(Algorithm):
    name = "dkd"
    weight = 5.0
    settings = (
        Setting(
            "dkd_gamma",
            (2.0, 1.0),
            "dkd: the weight of a positive pixel in step 0, and later. Default: 2,1.",
            valid=two_positive,
            demand="be two positive numbers",
        ),
    )
    requires = MappingProxyType({"decoder": "v3", "head": "grow"})
    first_step = MappingProxyType({"loss": ("dkd",)})
    rule = "sigmoid with auxiliary"
    encoder_momentum = 0.99
    needs_background = stands_alone = acts_in_first_step = freezes_norms = decays_only_new_classifier = True

    def check(self, context: StepContext) -> None:
        check_sigmoid_step(context, self)

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
        old = max(len(context.step.old), 1)
        gamma = context.settings["dkd_gamma"][context.teacher is not None]
        losses = [NewClassSigmoids(old, gamma), Auxiliary(CLASSIFIER, name="aux")]
        if context.teacher is None:
            return losses
        signed = Evidence(1, weight=weight, name="pos"), Evidence(-1, weight=weight, name="neg")
        return [*losses, OldSigmoids(CLASSIFIER, weight=weight, name="kd"), *signed]

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        kernel[..., old:] = kernel[..., :1]
        bias[..., old:] = bias[..., :1]
