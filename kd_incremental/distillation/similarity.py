"""Similarity-preserving distillation (Tung and Mori, 2019): L_SPKD and L_SPKD-avg."""

from __future__ import annotations

from kd_incremental.core.lazy import tf
from kd_incremental.devices.replicas import global_batch
from kd_incremental.distillation.algorithm import Algorithm, Settings
from kd_incremental.distillation.loss import Features, Loss


class SimilarityLoss(Loss):
    """Eq. 9, or Eq. 8 with `average=False`. The batch must hold at least two images."""

    def __init__(
        self, feature: str = "encoder", *, weight: float = 1.0, average: bool = True, name: str = "similarity"
    ) -> None:
        super().__init__([feature], weight=weight, name=name)
        self.average = average

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        (name,) = self.features
        difference = self._similarities(student[name]) - self._similarities(teacher[name])
        # The paper divides by B, where Tung and Mori divide by B squared.
        return tf.reduce_sum(tf.square(difference)) / tf.cast(tf.shape(difference)[0], tf.float32)

    def _similarities(self, feature: tf.Tensor) -> tf.Tensor:
        """The matrix A, [B, B] over the global batch, with rows of unit length."""
        # The paper sums over locations. The mean gives the same A, and keeps the products small.
        rows = tf.reduce_mean(feature, [1, 2]) if self.average else tf.reshape(feature, [tf.shape(feature)[0], -1])
        rows = global_batch(rows)
        return tf.math.l2_normalize(tf.matmul(rows, rows, transpose_b=True), axis=1)


class Spkd(Algorithm):
    name = "spkd"
    weight = 10.0
    least_batch = 2
    average = False

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        return [SimilarityLoss(weight=weight, average=self.average, name=self.name)]


class SpkdAvg(Spkd):
    name = "spkd_avg"
    average = True
