"""Similarity-preserving distillation (Tung and Mori, 2019): L_SPKD and L_SPKD-avg."""

from __future__ import annotations

from kd_incremental.core.lazy import tf
from kd_incremental.devices.replicas import global_batch
from kd_incremental.distillation.algorithm import Algorithm, Settings
from kd_incremental.distillation.loss import Features, Loss


class SimilarityLoss(Loss):
    """Keeps the similarities between a batch's images as the teacher sees them: Eq. 9, or Eq. 8.

    The batch must hold at least two images.

    Args:
        feature: The name of the feature by which images are compared.
        weight: lambda_D.
        average: Whether to pool the feature over its positions (Eq. 9, SPKD-avg), or to flatten it (Eq. 8, SPKD).
        name: The term's name in logs.
    """

    def __init__(
        self, feature: str = "encoder", *, weight: float = 1.0, average: bool = True, name: str = "similarity"
    ) -> None:
        super().__init__([feature], weight=weight, name=name)
        self.average = average

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Computes the squared Frobenius distance between the two models' matrices A, over the batch size B.

        Args:
            student: Holds the feature: [batch, rows, columns, channels].
            teacher: Holds the same.
            labels: Not used.

        Returns:
            A scalar.
        """
        (name,) = self.features
        difference = self._similarities(student[name]) - self._similarities(teacher[name])
        batch_size = tf.cast(tf.shape(difference)[0], tf.float32)
        # The paper divides by B, where Tung and Mori divide by B squared.
        return tf.reduce_sum(tf.square(difference)) / batch_size

    def _similarities(self, feature: tf.Tensor) -> tf.Tensor:
        """Returns the matrix A [B, B]: the dot products between all devices' images, with rows of unit length."""
        batch_size = tf.shape(feature)[0]
        # The paper sums over locations. The mean gives the same A, and keeps the products small.
        vectors = tf.reduce_mean(feature, [1, 2]) if self.average else tf.reshape(feature, [batch_size, -1])
        vectors = global_batch(vectors)
        return tf.math.l2_normalize(tf.matmul(vectors, vectors, transpose_b=True), axis=1)


class Spkd(Algorithm):
    """`--loss=spkd`: compares images by the encoder's whole output (Eq. 8)."""

    name = "spkd"
    weight = 10.0
    least_batch = 2
    average = False

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        return [SimilarityLoss(weight=weight, average=self.average, name=self.name)]


class SpkdAvg(Spkd):
    """`--loss=spkd_avg`: compares images by the encoder's output, pooled over its positions (Eq. 9)."""

    name = "spkd_avg"
    average = True
