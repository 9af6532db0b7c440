"""Decomposed knowledge distillation (Baek et al., NeurIPS 2022), as its authors' program computes it.

Each class has its own sigmoid. The student keeps the teacher's logits of the old classes, and also the positive and the
negative part of each. Channel 0 is an auxiliary classifier, which learns to take every pixel for a negative. Each new
class starts as a copy of it.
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


def _old_objects(teacher: Features) -> slice:
    """Returns the channels of the old classes, without the auxiliary classifier's."""
    return slice(1, teacher["bias"].shape[0])


class AuxiliaryLoss(Loss):
    """Trains the auxiliary classifier with every pixel as a negative. No gradient reaches the features."""

    needs_teacher = False

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        logits = classify(student, slice(0, 1), tf.stop_gradient(student["decoded"]))
        return tf.reduce_mean(tf.nn.softplus(resize(logits, labels)))


class OldSigmoidsLoss(Loss):
    """Distils the old object classes: the target of each sigmoid is the teacher's probability."""

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        channels = _old_objects(teacher)
        student_logits = resize(classify(student, channels), labels)
        teacher_logits = resize(classify(teacher, channels), labels)
        return binary_cross_entropy(student_logits, tf.sigmoid(teacher_logits))


class SignedPartLoss(Loss):
    """Distils the part of each old class's logit that comes from the classifier's weights of one sign, 1 or -1."""

    def __init__(self, sign: int, *, weight: float, name: str) -> None:
        super().__init__(CLASSIFIER, weight=weight, name=name)
        self.sign = sign

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        channels = _old_objects(teacher)
        student_part = self._signed_part(student, channels)
        teacher_part = self._signed_part(teacher, channels)
        return binary_cross_entropy(student_part, tf.sigmoid(teacher_part))

    def _signed_part(self, features: Features, channels: slice) -> tf.Tensor:
        """Returns logits [batch, rows, columns, channels], without the bias or the weights of the other sign."""
        kernel = self.sign * tf.nn.relu(self.sign * features["kernel"][:, channels])
        return tf.tensordot(features["decoded"], kernel, 1)


class Dkd(Algorithm):
    """`--loss=dkd`: a sigmoid for each class, and distillation of each old logit and of its two signed parts."""

    name = "dkd"
    weight = 5.0
    settings = (
        Setting(
            name="dkd_gamma",
            default=(2.0, 1.0),
            help="dkd: the weight of a positive pixel in step 0, and later. Default: 2,1.",
            valid=two_positive,
            demand="be two positive numbers",
        ),
    )
    requires = MappingProxyType({"decoder": "v3", "head": "grow"})
    first_step = MappingProxyType({"loss": ("dkd",)})
    rule = "sigmoid with auxiliary"
    encoder_momentum = 0.99
    needs_background = True
    stands_alone = True
    acts_in_first_step = True
    freezes_norms = True
    decays_only_new_classifier = True

    def check(self, context: StepContext) -> None:
        check_sigmoid_step(context, self)

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
        """Returns the new classes' cross-entropy and the auxiliary loss; after step 0, three distillations too."""
        first_new = max(len(context.step.old), 1)  # Even in step 0, channel 0 is the auxiliary classifier.
        first_gamma, later_gamma = context.settings["dkd_gamma"]
        gamma = first_gamma if context.teacher is None else later_gamma
        losses = [NewClassSigmoids(first_new, gamma), AuxiliaryLoss(CLASSIFIER, name="aux")]
        if context.teacher is None:
            return losses
        return [
            *losses,
            OldSigmoidsLoss(CLASSIFIER, weight=weight, name="kd"),
            SignedPartLoss(1, weight=weight, name="pos"),
            SignedPartLoss(-1, weight=weight, name="neg"),
        ]

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        """Copies the auxiliary classifier into each new class's channel."""
        kernel[..., old:] = kernel[..., :1]
        bias[..., old:] = bias[..., :1]
