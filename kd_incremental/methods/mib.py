"""Modelling the background (Cermelli et al., CVPR 2020). Channel 0 must be the background."""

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
    """A pixel labelled background or an old class may be any of those."""
    known, new = tf.split(logits, [old, -1], axis=-1)
    merged = tf.concat([tf.reduce_logsumexp(known, axis=-1, keepdims=True), new], axis=-1)
    labelled = labels != VOID
    targets = tf.maximum(labels - (old - 1), 0)
    return cross_entropy_over_all(merged, tf.where(labelled, targets, VOID), weights)


class MiBLoss(Loss):
    """MiB's distillation: the teacher's background may be any new class.

    It brings MiB's cross-entropy. Grow the student with `from_background=True`.
    """

    def __init__(self, *, weight: float = 10.0, name: str = "mib") -> None:
        super().__init__(weight=weight, name=name)

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        old = teacher["logits"].shape[-1]
        background, objects, new = tf.split(student["logits"], [1, old - 1, -1], axis=-1)
        background = tf.reduce_logsumexp(tf.concat([background, new], axis=-1), axis=-1, keepdims=True)
        merged = tf.concat([background, objects], axis=-1)
        losses = tf.nn.softmax_cross_entropy_with_logits(tf.nn.softmax(teacher["logits"]), merged)
        return tf.reduce_mean(losses) / old

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        return unbiased_cross_entropy(student["logits"], labels, teacher["logits"].shape[-1], student.get("weights"))


class MiB(Algorithm):
    name = "mib"
    weight = 10.0
    requires = MappingProxyType({"head": "grow"})
    encoder_momentum = 0.9
    needs_background = True

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        return [MiBLoss(weight=weight, name=self.name)]

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        start_from_background(kernel, bias, old)
