"""What a distillation loss is, and the cross-entropy that it is added to."""

from __future__ import annotations

import math
from collections.abc import Sequence

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.devices.replicas import masked_mean

Features = dict[str, "tf.Tensor"]


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor, weights: tf.Tensor | None = None) -> tf.Tensor:
    """Eq. 2, as a mean over the non-void pixels. logits [batch, H, W, classes], labels [batch, H, W]."""
    labelled = labels != VOID
    losses = tf.nn.sparse_softmax_cross_entropy_with_logits(tf.where(labelled, labels, 0), logits)
    return masked_mean(losses if weights is None else losses * weights, labelled)


def cross_entropy_over_all(logits: tf.Tensor, labels: tf.Tensor, weights: tf.Tensor | None = None) -> tf.Tensor:
    """The cross-entropy of the later methods' programs: a void pixel adds 0, but counts in the mean."""
    labelled = labels != VOID
    losses = tf.nn.sparse_softmax_cross_entropy_with_logits(tf.where(labelled, labels, 0), logits)
    return tf.reduce_mean(tf.where(labelled, losses if weights is None else losses * weights, 0.0))


class Loss:
    """A distillation term L_D. Subclass it and write `__call__`, and `own_cross_entropy` if it needs one.

    Args:
        features: The names of the features that `__call__` reads.
        weight: lambda_D.
        name: The term's name in logs. By default the class's name.
    """

    needs_teacher = True

    def __init__(self, features: Sequence[str] = ("logits",), *, weight: float = 1.0, name: str | None = None) -> None:
        self.features = (features,) if isinstance(features, str) else tuple(features)
        if not self.features or not 0 <= weight < math.inf:
            raise InputError(f"A loss needs features and a weight of 0 or more; received {features!r}, {weight!r}.")
        self.weight = weight
        self.name = name or type(self).__name__

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """The scalar loss, without the weight: a mean over the batch.

        Features are float32 [batch, height, width, channels]. The teacher's logits have the old classes
        only, which are the student's first. `labels` is int32 [batch, height, width], with 255 for void.
        """
        raise NotImplementedError

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Override it to replace Eq. 2. It gets what `__call__` gets, and "logits"; the weight does not apply.

        If `fit` has a class_weight or sample weights, `student["weights"]` has one for each pixel.
        """
        return cross_entropy(student["logits"], labels, student.get("weights"))


class Supervision(Loss):
    """A loss that only replaces the cross-entropy, here by `cross_entropy_over_all`, and adds no term."""

    needs_teacher = False

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        return cross_entropy_over_all(student["logits"], labels, student.get("weights"))


def has_own_cross_entropy(loss: Loss) -> bool:
    return type(loss).own_cross_entropy is not Loss.own_cross_entropy
