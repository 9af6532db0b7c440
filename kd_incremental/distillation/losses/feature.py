"""Distillation on features: L_enc and L_dec."""

from collections.abc import Sequence

import tensorflow as tf

from kd_incremental.distillation.losses.base import Loss
from kd_incremental.models.segmenter import Features


class FeatureLoss(Loss):
    """Eq. 6 on the encoder's output, or Eq. 7 on the decoder's branches.

    The mean squared error of each feature, averaged over the features. The equations sum over elements
    where the authors' code takes the mean; the weight absorbs the constant. Of a feature with a channel
    for each class, only the old classes count.
    """

    def __init__(self, features: Sequence[str] = ("encoder",), *, weight: float = 1.0, name: str = "feature") -> None:
        super().__init__(features, weight=weight, name=name)

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        errors = [_mean_squared_error(student[name], teacher[name]) for name in self.features]
        return tf.add_n(errors) / len(errors)


def _mean_squared_error(student: tf.Tensor, teacher: tf.Tensor) -> tf.Tensor:
    if student.shape[-1] != teacher.shape[-1]:
        student = student[..., : teacher.shape[-1]]
    return tf.reduce_mean(tf.math.squared_difference(student, teacher))
