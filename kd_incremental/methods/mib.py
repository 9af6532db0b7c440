"""MiB, modelling the background (Cermelli et al., CVPR 2020). Channel 0 must be the background.

The background's meaning shifts between steps. In a step's labels it may hide old classes, and for the teacher it hides
the new ones. So each loss sums the student's probabilities over the classes that its target cannot tell apart.
"""

from __future__ import annotations

from types import MappingProxyType

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.core.lazy import tf
from kd_incremental.distillation.algorithm import Algorithm, Settings
from kd_incremental.distillation.loss import Features, Loss, cross_entropy_over_all
from kd_incremental.models.head import start_from_background


def unbiased_cross_entropy(
    logits: tf.Tensor, labels: tf.Tensor, old: int, weights: tf.Tensor | None = None
) -> tf.Tensor:
    """Computes MiB's cross-entropy, in which a pixel labelled background or an old class may be any of those.

    Args:
        logits: float32 [batch, height, width, classes].
        labels: int32 [batch, height, width], with 255 for void.
        old: The number of old classes, the background included.
        weights: Optionally, a factor for each pixel's loss, [batch, height, width].

    Returns:
        A scalar: the mean over all pixels, in which a void one adds 0.
    """
    old_logits, new_logits = tf.split(logits, [old, -1], axis=-1)
    # The log-sum-exp of some logits is the logit of their summed probability.
    any_old = tf.reduce_logsumexp(old_logits, axis=-1, keepdims=True)
    merged_logits = tf.concat([any_old, new_logits], axis=-1)
    # Every old class becomes class 0, and the new ones count from 1.
    merged_labels = tf.where(labels != VOID, tf.maximum(labels - (old - 1), 0), VOID)
    return cross_entropy_over_all(merged_logits, merged_labels, weights)


class MiBLoss(Loss):
    """MiB's distillation, in which the teacher's background may be the student's background or any new class.

    It also replaces the cross-entropy by MiB's. Channel 0 must be the background. For the whole method, grow the
    student with `from_background=True`.

    Args:
        weight: lambda_D.
        name: The term's name in logs.
    """

    def __init__(self, *, weight: float = 10.0, name: str = "mib") -> None:
        super().__init__(weight=weight, name=name)

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Computes the cross-entropy from the teacher's probabilities to the student's merged ones.

        Args:
            student: Holds "logits" [batch, height, width, classes].
            teacher: Holds "logits" [batch, height, width, old classes].
            labels: Not used.

        Returns:
            A scalar: the mean over all pixels and over the old classes.
        """
        old = teacher["logits"].shape[-1]
        background, old_objects, new = tf.split(student["logits"], [1, old - 1, -1], axis=-1)
        background_or_new = tf.reduce_logsumexp(tf.concat([background, new], axis=-1), axis=-1, keepdims=True)
        merged_logits = tf.concat([background_or_new, old_objects], axis=-1)
        losses = tf.nn.softmax_cross_entropy_with_logits(tf.nn.softmax(teacher["logits"]), merged_logits)
        return tf.reduce_mean(losses) / old

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Returns the scalar `unbiased_cross_entropy`. The teacher gives only the number of old classes."""
        old = teacher["logits"].shape[-1]
        return unbiased_cross_entropy(student["logits"], labels, old, student.get("weights"))


class MiB(Algorithm):
    """`--loss=mib`: MiB's two losses, with new classes that start from the background."""

    name = "mib"
    weight = 10.0
    requires = MappingProxyType({"head": "grow"})
    encoder_momentum = 0.9
    needs_background = True

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        return [MiBLoss(weight=weight, name=self.name)]

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        start_from_background(kernel, bias, old)
