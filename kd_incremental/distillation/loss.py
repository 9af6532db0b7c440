"""The two parts of Eq. 1: the cross-entropy L_CE (Eq. 2), and the base class of the distillation losses L_D."""

from __future__ import annotations

import math
from collections.abc import Sequence

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.devices.replicas import masked_mean

Features = dict[str, "tf.Tensor"]


def cross_entropy(logits: tf.Tensor, labels: tf.Tensor, weights: tf.Tensor | None = None) -> tf.Tensor:
    """Computes Eq. 2, as a mean over the pixels that are not void.

    Args:
        logits: float32 [batch, height, width, classes].
        labels: int32 [batch, height, width], with 255 for void.
        weights: Optionally, a factor for each pixel's loss: [batch, height, width], or a shape that broadcasts to it.

    Returns:
        A scalar. It is 0 if every pixel is void.
    """
    labelled = labels != VOID
    return masked_mean(_pixel_losses(logits, labels, labelled, weights), labelled)


def cross_entropy_over_all(logits: tf.Tensor, labels: tf.Tensor, weights: tf.Tensor | None = None) -> tf.Tensor:
    """Computes the cross-entropy as the later methods' programs do: a void pixel adds 0, but counts in the mean.

    The arguments and the result are those of `cross_entropy`.
    """
    labelled = labels != VOID
    return tf.reduce_mean(tf.where(labelled, _pixel_losses(logits, labels, labelled, weights), 0.0))


def _pixel_losses(logits: tf.Tensor, labels: tf.Tensor, labelled: tf.Tensor, weights: tf.Tensor | None) -> tf.Tensor:
    """Returns each pixel's weighted cross-entropy [batch, height, width]. The caller must mask the void pixels."""
    valid_labels = tf.where(labelled, labels, 0)  # TensorFlow needs a class at every pixel.
    losses = tf.nn.sparse_softmax_cross_entropy_with_logits(valid_labels, logits)
    return losses if weights is None else losses * weights


class Loss:
    """A distillation term L_D of Eq. 1. Subclass it and write `__call__`.

    A loss that needs another cross-entropy than Eq. 2 also overrides `own_cross_entropy`.

    Example:
        class AbsoluteError(Loss):
            def __call__(self, student, teacher, labels):
                return tf.reduce_mean(tf.abs(student["encoder"] - teacher["encoder"]))

        loss = AbsoluteError(["encoder"], weight=5)

    Args:
        features: The names of the features that `__call__` reads. Both models must have them.
        weight: lambda_D, by which `Distiller` multiplies the loss.
        name: The term's name in logs. By default the class's name.

    Raises:
        InputError: If there are no features, or the weight is negative or not finite.
    """

    needs_teacher = True
    """Whether `Distiller` refuses this loss when it has no teacher."""

    def __init__(self, features: Sequence[str] = ("logits",), *, weight: float = 1.0, name: str | None = None) -> None:
        self.features = (features,) if isinstance(features, str) else tuple(features)
        if not self.features or not 0 <= weight < math.inf:
            raise InputError(f"A loss needs features and a weight of 0 or more; received {features!r}, {weight!r}.")
        self.weight = weight
        self.name = name or type(self).__name__

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Computes the loss of one batch.

        Args:
            student: The student's features that `self.features` names, each float32 [batch, rows, columns, channels].
                "logits" has the images' height and width.
            teacher: The same features of the teacher, through which no gradient flows. Its logits have only the old
                classes, which are the student's first.
            labels: int32 [batch, height, width], with 255 for void.

        Returns:
            A scalar: the mean over the batch, without the weight.
        """
        raise NotImplementedError

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Computes L_CE. Override it to replace Eq. 2. The loss's weight does not apply to it.

        Args:
            student: As for `__call__`, and always with "logits". If `fit` has class weights or sample weights,
                "weights" holds each pixel's: float32 [batch, height, width].
            teacher: As for `__call__`, and with "logits". It is empty if the teacher does not run.
            labels: As for `__call__`.

        Returns:
            A scalar.
        """
        return cross_entropy(student["logits"], labels, student.get("weights"))


class Supervision(Loss):
    """A loss that only replaces the cross-entropy. It adds no distillation term, so it needs no `__call__`.

    Unless a subclass overrides `own_cross_entropy`, the replacement is `cross_entropy_over_all`.
    """

    needs_teacher = False

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        return cross_entropy_over_all(student["logits"], labels, student.get("weights"))


def has_own_cross_entropy(loss: Loss) -> bool:
    """Returns whether the loss's class overrides `own_cross_entropy`."""
    return type(loss).own_cross_entropy is not Loss.own_cross_entropy
